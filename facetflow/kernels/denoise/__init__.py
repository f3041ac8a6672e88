"""The stages of `denoise`. The module `plane` runs them in order.

A noise level is a standard deviation. A terrace is an area of one value that is left where a gentle
slope was quantised. A block here is the square of a sliding transform, such as 8 x 8 pixels.
"""
