"""The inner loops of multigrid."""
