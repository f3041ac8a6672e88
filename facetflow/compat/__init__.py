"""All that exists only for earlier releases: their names, and the jobs that they began."""
