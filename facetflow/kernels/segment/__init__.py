"""Regions that are each one facet: their moments, their merging, their borders and outlines."""
