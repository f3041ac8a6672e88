"""Run a function on tiles with halos, here or on a cluster. This layer has no mathematics."""
