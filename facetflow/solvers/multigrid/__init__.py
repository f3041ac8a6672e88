"""Sparse symmetric systems on a pixel grid, solved by multigrid-preconditioned conjugate gradients."""
