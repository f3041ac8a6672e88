"""The operations as functions on arrays, and the public functions that are not operations."""
