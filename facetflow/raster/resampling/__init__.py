"""A second surface on another grid, resampled to the image's box by box."""
