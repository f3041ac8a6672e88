"""Symmetric systems on a pixel grid, solved by conjugate gradients with multigrid."""
