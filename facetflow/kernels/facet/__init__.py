"""The facet model: polynomials fitted to small windows, by least squares or robustly."""
