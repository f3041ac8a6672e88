"""A model of an image's noise, and its estimation from a sample of patches.

A noise level is a standard deviation. A block here is the square of a sliding transform, and the
energy of a coefficient is its square. A terrace is an area of one value that is left where a gentle
slope was quantised.
"""
