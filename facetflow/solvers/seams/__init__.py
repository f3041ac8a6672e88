"""Measure the seams of a mosaic, and find the correction of each part."""
