"""Experiments on accuracy, each a command that prints its tables: `python -m studies.NAME`."""
