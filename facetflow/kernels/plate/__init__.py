"""Thin-plate (minimal-curvature) filters."""
