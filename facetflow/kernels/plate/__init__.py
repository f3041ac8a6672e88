"""Thin-plate (minimal-curvature) filters, and what is derived from their derivatives."""
