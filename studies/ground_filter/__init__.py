"""Fit the classifier of `ground`: `python -m studies.ground_filter FOLDER`."""
