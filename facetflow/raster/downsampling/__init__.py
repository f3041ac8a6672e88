"""Halve an image for the levels of a pyramid, in any format."""
