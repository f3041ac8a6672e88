"""A model of an image's noise, and its estimation from a sample of patches."""
