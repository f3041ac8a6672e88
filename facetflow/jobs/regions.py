"""The part of the source that a job is asked to cover."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from facetflow.errors import InputError, unknown
from facetflow.raster.boxes import Box
from facetflow.raster.grid.geotransform import realigned

FORM = "ROWS,COLUMNS as in 0:500,200:900, or by name as in y=0:500,band=2"
ATTRIBUTE = "facetflow_region"  # Of a result: the part of its source that it covers.


def crop_of(region: Any, sizes: Mapping[Hashable, int]) -> Box:
    """Read a region: text, a tuple of slices for the last dimensions, or a dict of them by name."""
    dims = list(sizes)
    if isinstance(region, str):
        parts = [part.rpartition("=") for part in region.split(",")]
        if all(name for name, _, _ in parts):
            region = {name.strip(): _span(text) for name, _, text in parts}
        else:
            region = [_span("".join(part)) for part in parts]
    if isinstance(region, slice):
        region = [region]
    if isinstance(region, Sequence) and 0 < len(region) <= len(dims):
        region = dict(zip(dims[-max(len(region), 2) :], region, strict=False))
    if not isinstance(region, Mapping | None):
        raise InputError(f"a region is {FORM}")
    for dim in region or {}:
        if dim not in dims:
            raise unknown("dimension", dim, dims)
    return tuple(_inside((region or {}).get(dim, slice(None)), dim, sizes[dim]) for dim in dims)


def as_text(box: Box, dims: Sequence[Hashable]) -> str:
    return ",".join(f"{dim}={s.start}:{s.stop}" for dim, s in zip(dims, box, strict=True))


def _span(text: str) -> slice | int:
    text = text.replace(" ", "")
    if not re.fullmatch(r"\d+|\d*:\d*", text):
        raise InputError(f"cannot read {text!r}; a region is {FORM}")
    return (
        slice(*(int(end) if end else None for end in text.split(":"))) if ":" in text else int(text)
    )


def _inside(span: Any, dim: Hashable, size: int) -> slice:
    span = slice(span, span + 1) if isinstance(span, int) else span
    if not isinstance(span, slice) or span.step not in (None, 1):
        raise InputError(f"a region is {FORM}")
    start, stop, _ = span.indices(size)
    if start >= stop:
        raise InputError(f"the region is empty along {dim}, which runs from 0 to {size}")
    return slice(start, stop)


def cropped(dataset: xr.Dataset, box: Box) -> xr.Dataset:
    """Return a box of a result, with its geotransform moved along."""
    like = next(iter(dataset.values()))
    part = dataset.isel(dict(zip(like.dims, box, strict=True)))
    return part.assign_coords(realigned(part[like.name]))
