"""Fit a thin plate under the objects of a patch that is in memory."""
