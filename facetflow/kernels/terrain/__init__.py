"""Derivatives of heights from small windows, and the measures of terrain that follow from them."""
