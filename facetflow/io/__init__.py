"""Read sources and write results. This layer knows formats and storage, and no operation."""
