"""Run operations from a source to a target, on threads or on a cluster."""
