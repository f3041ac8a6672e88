"""Disjoint sets for the kernels that label connected areas."""

from facetflow.kernels.compiler import inline
from facetflow.raster.arrays import IntArray


@inline
def root(parents: IntArray, member: int) -> int:
    """Return the member that stands for a set, and halve the path to it."""
    while parents[member] != member:
        parents[member] = parents[parents[member]]
        member = parents[member]
    return member
