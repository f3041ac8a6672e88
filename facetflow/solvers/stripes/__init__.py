"""Find and fit the stripes of a patch that is in memory."""
