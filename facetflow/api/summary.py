"""A readable summary of a result, from its labels alone. Stored attributes may hold anything."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from facetflow import events, tables
from facetflow.errors import UnfinishedWarning
from facetflow.io.locations import Location
from facetflow.io.reading import DAMAGE, find_source
from facetflow.io.source import ReadOptions
from facetflow.kernels.noise.report import as_sentence
from facetflow.operations import OPERATIONS
from facetflow.raster import bands, dimensions, provenance
from facetflow.raster.arrays import Attributes
from facetflow.raster.axes import CHANNEL_COLOUR
from facetflow.raster.grid.conventions import with_grid_mapping
from facetflow.raster.grid.crs import crs_name
from facetflow.raster.grid.grid import Grid

UNREADABLE = "unreadable"
MOST_PLANES, MOST_ITEMS = 8, 8  # Whose noise is listed; and of a list, such as the angles.

Value = TypeVar("Value")


@dataclass(frozen=True, repr=False)
class Summary(tables.Report):
    """What a result holds and how it was made. A notebook shows it as tables."""

    variables: tables.Table
    facts: tables.Table

    def __repr__(self) -> str:
        return tables.as_text([self.variables, self.facts])

    def _repr_html_(self) -> str:
        return tables.as_html("Summary", [self.variables, self.facts])


def summarise(result: xr.Dataset | xr.DataArray) -> Summary:
    """Describe a result, or any other image, without computing a pixel."""
    if isinstance(result, xr.DataArray):
        images = {"image" if result.name is None else str(result.name): result}
    else:
        images = {str(name): each for name, each in result.data_vars.items() if each.ndim}
    first = next((each for each in images.values() if each.ndim > 1), None)
    attrs = {**({} if first is None else first.attrs), **result.attrs}
    if isinstance(result, xr.DataArray):
        attrs |= _or_else(lambda: dict(_stored_result_attrs(result)), {})
    steps = _records(attrs, provenance.STEPS)
    variables = [_variable(name, image, steps) for name, image in images.items()]
    numbered = [f"{number}. {described_step(step)}" for number, step in enumerate(steps, 1)]
    facts = [
        *([] if first is None else _or_else(lambda: _grid(first, result), [("grid", UNREADABLE)])),
        *tables.named_rows("steps", numbered or ["none recorded"]),
        *tables.named_rows("noise", _noise(attrs)),
        *tables.named_rows("found", _or_else(lambda: provenance.findings(attrs), [UNREADABLE])),
        *_other_facts(attrs),
    ]
    header = ("variable", "meaning", "unit", "type", "shape")
    return Summary(tables.Table(variables, header), tables.Table(facts))


def _stored_result_attrs(image: xr.DataArray) -> Attributes:
    """Return those of the local result that an image was opened from; it has only some itself."""
    own, path = provenance.recorded_steps(image.attrs), image.encoding.get("source")
    if not (own and path) or (location := Location.of(path)).scheme:
        return {}
    with (
        events.redirect(events.Advice, events.ignore),
        warnings.catch_warnings(action="ignore", category=UnfinishedWarning),
    ):
        stored = find_source(location, ReadOptions(str(image.name))).result_attrs
    return stored if provenance.recorded_steps(stored)[: len(own)] == own else {}


def described_step(record: object) -> str:
    """Return a recorded step's operation, with the options that differ from its defaults."""
    if not isinstance(record, Mapping) or not isinstance(name := record.get("op"), str):
        return UNREADABLE
    defaults: dict[str, object] = {"op": name}
    if operation := OPERATIONS.get(name):
        usual = [each for each, output in operation.variables.items() if output.default]
        defaults |= {**operation.defaults(), "outputs": usual}
    changed = [
        f"{key}={_shown(value)}"
        for key, value in record.items()
        if value is not None and not _or_else(partial(_is_equal, value, defaults.get(key)), False)
    ]
    return f"{name}({', '.join(changed)})" if changed else name


def _is_equal(value: object, default: object) -> bool:
    return bool(value == default)  # An array has no single answer.


def _shown(value: object) -> str:
    if isinstance(value, list | tuple):
        more = f", and {len(value) - MOST_ITEMS} more" if len(value) > MOST_ITEMS else ""
        return f"[{', '.join(tables.plain(str(each)) for each in value[:MOST_ITEMS])}{more}]"
    return tables.plain(str(value))


def _or_else(interpret: Callable[[], Value], fallback: Value) -> Value:
    """Interpret attributes, which may not be what their names promise."""
    try:
        return interpret()
    except DAMAGE:
        return fallback


def _records(attrs: Attributes, name: str) -> list[object]:
    """Return the list that an attribute holds as JSON. If it holds none, that is one bad record."""
    stored = attrs.get(name, [])
    found = _or_else(lambda: json.loads(stored), None) if isinstance(stored, str) else stored
    return found if isinstance(found, list) else [None]


def _variable(name: str, image: xr.DataArray, steps: list[object]) -> list[str]:
    names = (step.get("op") for step in reversed(steps) if isinstance(step, Mapping))
    known = (OPERATIONS[each] for each in map(str, names) if each in OPERATIONS)
    outputs = (operation.all_variables() for operation in known)
    declared = next((each[name].description for each in outputs if name in each), "")
    meaning = "; ".join(dict.fromkeys(filter(None, (_text(image, "long_name"), declared))))
    shape = " x ".join(f"{size} ({dim})" for dim, size in image.sizes.items())
    return [name, meaning, _text(image, "units"), str(image.dtype), shape]


def _text(image: xr.DataArray, attribute: str) -> str:
    return "" if (value := image.attrs.get(attribute)) is None else _shown(value)


def _grid(image: xr.DataArray, result: xr.Dataset | xr.DataArray) -> list[tuple[str, str]]:
    """Return the rows for the CRS, the size of a pixel, the extent and the names of the planes."""
    neighbours = result.variables if isinstance(result, xr.Dataset) else {}
    with events.redirect(events.Advice, events.ignore):
        image = with_grid_mapping(image, neighbours, result.attrs)
        image = image.transpose(*dimensions.plane_last(image.dims, image.coords.variables))
        grid = Grid.of(image)
        rows = [("crs", _or_else(lambda: _crs(grid), UNREADABLE))]
        rows += _or_else(lambda: list(_placement(grid)), [("grid", UNREADABLE)])
    names = [_shown(each.values.tolist())[1:-1] for each in plane_names(image)]
    rows += tables.named_rows("channels", names)
    return [row for row in rows if row[1]]


def plane_names(image: xr.DataArray) -> list[xr.DataArray]:
    """Return the coordinates that name an image's channels or bands."""
    return [
        each
        for name, each in image.coords.items()
        if each.ndim == 1
        and each.dims[0] in image.dims[:-2]
        and each.dtype.kind in "OUT"
        and each.chunks is None
        and name not in (bands.TAGS, bands.COLOURS, CHANNEL_COLOUR)
    ]


def _crs(grid: Grid) -> str:
    if not grid.crs:
        return ""
    code = crs_name(grid.crs)
    name = " + ".join(each.name for each in grid.crs.sub_crs_list or [grid.crs])
    return code if code == name else f"{code} ({name})"


def _placement(grid: Grid) -> Iterator[tuple[str, str]]:
    if not grid.has_coordinates:
        yield "grid", "placed by 2-D coordinates" if grid.planar else "pixels, without coordinates"
    elif not grid.affine:
        yield "grid", "unevenly spaced"
    else:
        matrix, units = grid.affine.matrix, "degree" if grid.is_geographic else grid.length_units
        width, height = np.hypot(*matrix[:, 1:])
        rotated = ", rotated" if grid.is_rotated else ""
        yield "pixel", f"{width:.6g} x {height:.6g} {units or ''}".rstrip() + rotated
        corners = [[1, column, row] for column in (0, grid.x.size) for row in (0, grid.y.size)]
        spans = zip("xy", matrix @ np.transpose(corners), strict=True)
        yield "extent", ", ".join(f"{n} {min(at):.10g} to {max(at):.10g}" for n, at in spans)


def _noise(attrs: Attributes) -> list[str]:
    reports = _records(attrs, provenance.NOISE)
    more = [f"and {len(reports) - MOST_PLANES} more planes"] if len(reports) > MOST_PLANES else []
    return [_or_else(partial(as_sentence, r), UNREADABLE) for r in reports[:MOST_PLANES]] + more  # type: ignore[arg-type]


def _other_facts(attrs: Attributes) -> Iterator[tuple[str, str]]:
    if provenance.REGION in attrs:
        yield "region", _shown(attrs[provenance.REGION])
    if provenance.VERSION in attrs:
        yield "version", f"facetflow {_shown(attrs[provenance.VERSION])}"
