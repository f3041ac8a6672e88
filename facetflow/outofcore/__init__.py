"""Algorithms whose result depends on the whole image, run without ever holding all of it."""
