"""Try a pipeline on a few crops of a source: choose them, compute them, and draw them."""
