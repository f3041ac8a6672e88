"""The option `region`: the part of the source that a job is asked to compute."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import xarray as xr

from facetflow.errors import InputError, unknown_name
from facetflow.raster.axes import STEP, step_of
from facetflow.raster.boxes import Box
from facetflow.raster.grid.slicing import realigned

Span: TypeAlias = slice | int
Region: TypeAlias = str | slice | Sequence[Span] | Mapping[Hashable, Span]
FORM = "ROWS,COLUMNS as in 0:500,200:900, or by name as in y=0:500,band=2"


def region_box(region: Region | None, sizes: Mapping[Hashable, int]) -> Box:
    """Return the box for a region: text, slices for the last dimensions, or slices by name.

    A single slice is for the rows. No region stands for the whole image.
    """
    dims = list(sizes)
    if isinstance(region, str):
        region = _parse(region)
    if isinstance(region, slice):
        region = [region]
    if isinstance(region, list | tuple) and 0 < len(region) <= len(dims):
        region = dict(zip(dims[-max(len(region), 2) :], region, strict=False))
    if not isinstance(region, Mapping | None):
        raise InputError(f"a region is {FORM}")
    spans = region or {}
    for dim in spans:
        if dim not in dims:
            raise unknown_name("dimension", dim, dims)
    return tuple(_clipped(spans.get(dim, slice(None)), dim, sizes[dim]) for dim in dims)


def as_text(box: Box, dims: Sequence[Hashable]) -> str:
    return ",".join(f"{dim}={s.start}:{s.stop}" for dim, s in zip(dims, box, strict=True))


def _parse(text: str) -> list[Span] | dict[Hashable, Span]:
    parts = [part.rpartition("=") for part in text.split(",")]
    if all(name for name, _, _ in parts):
        return {name.strip(): _parse_span(span) for name, _, span in parts}
    return [_parse_span(part) for part in text.split(",")]


def _parse_span(text: str) -> Span:
    text = text.replace(" ", "")
    if not re.fullmatch(r"\d+|\d*:\d*", text):
        raise InputError(f"cannot read {text!r}; a region is {FORM}")
    if ":" not in text:
        return int(text)
    return slice(*(int(end) if end else None for end in text.split(":")))


def _clipped(span: Span, dim: Hashable, size: int) -> slice:
    """Return a span as a slice with a start and a stop inside an axis of this size."""
    span = slice(span, span + 1) if isinstance(span, int) else span
    if not isinstance(span, slice) or span.step not in (None, 1):
        raise InputError(f"a region is {FORM}")
    start, stop, _ = span.indices(size)
    if start >= stop:
        raise InputError(f"the region is empty along {dim}, which runs from 0 to {size}")
    return slice(start, stop)


def cropped(dataset: xr.Dataset, box: Box) -> xr.Dataset:
    """Return a box of a result, with its geotransform moved along.

    An axis that is cut down to one value notes its step.
    """
    first = next(iter(dataset.values()))
    part = dataset.isel(dict(zip(first.dims, box, strict=True)))
    for dim in first.dims:
        is_cut_to_one = part.sizes[dim] == 1 < first.sizes[dim]
        if is_cut_to_one and dim in first.coords and first[dim].dtype.kind in "iuf":
            part = part.assign_coords({dim: part[dim].assign_attrs({STEP: step_of(first[dim])})})
    return part.assign_coords(realigned(part[first.name]))
