"""Solve smoothness problems on one tile in memory, by multigrid."""
