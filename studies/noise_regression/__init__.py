"""Fit the regression with which `denoise` tells noise from texture."""
