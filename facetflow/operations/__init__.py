"""The operations: how one is declared, the catalogue of them, and how one is bound to an image."""

from facetflow.operations.registry import OPERATIONS

__all__ = ["OPERATIONS"]
