"""Feasibility problems, solved by row-action methods and superiorization."""
