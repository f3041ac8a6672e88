"""The kernels of `fill`: finding voids, the plate's equations, and their direct solution."""
