"""Stack numbered files of any format. A number that no file has is a missing plane."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.formats import slice_names
from facetflow.io.formats.slice_names import Numbering
from facetflow.io.formats.tiff import single_page
from facetflow.io.formats.tiff.single_page import SinglePage
from facetflow.io.inventory import Inventory, inventory_of_files, inventory_of_parts
from facetflow.io.locations import Location
from facetflow.io.pickled_once import ListPickledOnce, PickledOnce
from facetflow.io.source import PIXEL_SIZE, ReadOptions, Source
from facetflow.raster import axes, boxes
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.dimensions import Coordinates
from facetflow.raster.occupancy import Occupancy
from facetflow.raster.packing import SOURCE_DTYPE, SOURCE_PACKING, shared_packing

OpenFile: TypeAlias = Callable[[Location], Source]
FindSource: TypeAlias = Callable[[Location, ReadOptions], Source]
TIFF_ENDINGS = (".tif", ".tiff")
PICTURE_ENDINGS = (".png", ".jpg", ".jpeg", ".bmp")
PNG_END = b"IEND\xaeB`\x82"


def stack(
    location: Location, folder: Location, names: Sequence[str], open_file: OpenFile
) -> Source:
    """Return the stack of the slices in a folder, or refuse them if they differ."""
    kinds = _Kinds(open_file)
    first, _ = kinds.look_at(folder / slice_names.longest_series(names)[0])
    of_set = {file.url for file in first.files}
    if len(of_set & {(folder / name).url for name in names}) > 1:  # As those of an OME-TIFF.
        _check_whole_set(location, folder, names, first)
        numbering = Numbering({}, {(): first.location.url.removeprefix(f"{folder.url}/")}, {}, {})
    else:
        numbering = slice_names.numbering(names, first.template.dims, location)
    files = {place: folder / name for place, name in numbering.places.items()}
    slices = {place: kinds.pixels_of(file) for place, file in files.items()}
    models = list(kinds.models.values())
    is_noted = any(PIXEL_SIZE in each.corrections for each in models)  # As for each SEM picture.
    if is_noted and len({_traits(each)["pixel size"] for each in models}) > 1:
        events.advise([f"the slices of {location} differ in pixel size, so the stack has none"])
        first, *_ = models = [replace(each, coords={}) for each in models]
    for model in models[1:]:
        check_alike(model, first)
    counts, image = tuple(numbering.sizes.values()), first.template
    shape, dtype = (*counts, *image.shape), np.result_type(*{e.pixels.dtype for e in models})
    exists = np.zeros(counts, bool)
    for place in slices:
        exists[place] = True
    _warn_of_gaps(exists, numbering, location)
    occupancy = Occupancy()
    if not exists.all():
        whole = (*[1] * len(counts), *image.shape)
        occupancy = Occupancy(exists.reshape(boxes.cell_counts(shape, whole)), whole, True)
    read = list(dict.fromkeys([*files.values(), *(file for e in models for file in e.files)]))
    listed = [each.list_chunks for each in models if each.list_chunks]
    return Source(
        first.location,
        _StackArray(PickledOnce(slices), counts, shape, dtype),
        chunks=(*[1] * len(counts), *first.pixels.chunks),
        dims=(*numbering.sizes, *image.dims),
        coords=_coordinates(models, numbering),
        attrs=_shared([each.attrs for each in models]),
        name=first.name,
        encoding={
            **_shared(encodings := [m.encoding for m in models]),
            **shared_packing(encodings),
            **({axes.Z_GUESS: numbering.z_guess} if numbering.z_guess else {}),
        },
        list_chunks=functools.partial(_inventory, read, listed, numbering.places, occupancy),
        levels=min(each.levels for each in models),
        files=ListPickledOnce([location, *read]),
        further_files=[file for each in models for file in each.further_files],
        is_composite=True,
    )


class _Kinds:
    """Opens only one file in full of all those whose headers are alike."""

    def __init__(self, open_file: OpenFile) -> None:
        self._open_file = open_file
        self.models: dict[Hashable, Source] = {}

    def pixels_of(self, file: Location) -> ReadableArray:
        model, page = self.look_at(file)
        pixels = model.pixels
        if model.location == file:
            return pixels
        if page and page.stored.dtype == pixels.stored.dtype:
            quick = replace(pixels, location=file, stored=page.stored, axes=page.axes, files=())
            if quick.shape == pixels.shape:
                return quick
        return _Unopened(file, self._open_file, pixels.shape, pixels.dtype)

    def look_at(self, file: Location) -> tuple[Source, SinglePage | None]:
        likeness, page = None, None
        with contextlib.suppress(Exception):  # Opening it in full then tells what is wrong.
            if file.url.lower().endswith(TIFF_ENDINGS):
                page = file.with_retries(lambda: single_page.look_at(file))
                likeness = page and page.likeness
            elif file.url.lower().endswith(PICTURE_ENDINGS):
                likeness = file.with_retries(lambda: _picture_header(file))
        key = likeness or file
        if key not in self.models:
            self.models[key] = self._open_file(file)
        return self.models[key], page


def _picture_header(file: Location) -> Hashable:
    """Return what whole pictures of one size and type have in common."""
    from PIL import Image

    with file.file() as stream, Image.open(stream) as picture:
        header = picture.format, picture.size, picture.mode, str(picture.tile[0][3])
        stream.seek(-len(PNG_END), 2)
        ending = stream.read()
        is_whole = ending == PNG_END or ending.endswith(b"\xff\xd9") or picture.format == "BMP"
        return (header, stream.tell() if picture.format == "BMP" else 0) if is_whole else None


@dataclass(frozen=True)
class _Unopened:
    """A slice of which only the header has been seen."""

    file: Location
    open_file: OpenFile
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        with events.redirect(events.Advice, events.ignore):  # A slice like it has given that.
            pixels = self.open_file(self.file).pixels
        if pixels.shape != self.shape:
            raise InputError(f"{self.file} has changed its size since the stack was opened")
        return pixels[box]


@dataclass(frozen=True)
class _StackArray:
    slices: PickledOnce[dict[Index, ReadableArray]]
    counts: Shape  # Of slices, along the first axes.
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        along, part = box[: len(self.counts)], box[len(self.counts) :]
        values, slices = np.empty(boxes.shape_of(box), self.dtype), self.slices.value
        for index in np.ndindex(boxes.shape_of(along)):
            place = tuple(each.start + k for each, k in zip(along, index, strict=True))
            values[index] = slices[place][part] if place in slices else np.nan
        return values


def _check_whole_set(
    location: Location, folder: Location, names: Sequence[str], first: Source
) -> None:
    """Refuse a pattern or a folder unless it holds just the files that make up one image."""
    ours = {file.url for file in first.files if file.name.lower().endswith(TIFF_ENDINGS)}
    if ours != {(folder / n).url for n in names if n.lower().endswith(TIFF_ENDINGS)}:
        raise InputError(
            f"{first.location} is one of a set of {len(ours)} files, which are not just those of "
            f"{location}; open that file to read its set"
        )


def check_alike(one: Source, other: Source, whole: str = "stack") -> None:
    """Refuse two files unless they can be pieces of one stack, or of another whole."""
    for (what, ours), theirs in zip(_traits(one).items(), _traits(other).values(), strict=True):
        if ours != theirs:
            raise InputError(
                f"{one.location} and {other.location.name} differ in {what} ({ours} and {theirs}), "
                f"so they make no {whole}; make them alike, or choose some with a pattern"
            )


def _traits(source: Source) -> dict[str, object]:
    """Return what the slices of one stack must have in common."""
    image, grid = source.template, source.description.grid
    plane = [image.coords[dim] for dim in image.dims[-2:] if dim in image.coords]
    steps = (f"{axes.step_of(each) or 0:.6g} {each.attrs.get('units', '')}" for each in plane)
    packed = source.encoding.get(SOURCE_PACKING) or [source.stored.dtype.name]
    return {
        "size": " x ".join(map(str, image.shape)),
        "type": source.attrs.get(SOURCE_DTYPE, packed[0]),
        "georeferencing": "some" if grid.mapping else "none",
        "pixel size": " x ".join(map(str.strip, steps)) or "none",
        "the unit of their values": source.attrs.get("units", "none"),
    }


def _warn_of_gaps(exists: np.ndarray, numbering: Numbering, location: Location) -> None:
    if exists.all():
        return
    gap = tuple(np.argwhere(~exists)[0].tolist())
    earlier = [name for place, name in numbering.places.items() if place < gap]
    where = f"after {earlier[-1]}" if earlier else f"before {next(iter(numbering.places.values()))}"
    counts = f"{exists.sum()} of the {exists.size} slices that its numbers span"
    events.emit(
        events.Advice(f"{location} has {counts}; the others, the first {where}, are missing")
    )


def _coordinates(models: Sequence[Source], numbering: Numbering) -> Coordinates:
    """Return the coordinates that all slices share, and the steps that they state between them."""
    first, *others = models
    coords = {
        name: each
        for name, each in first.coords.items()
        if all(name in other.coords and each.equals(other.coords[name]) for other in others)
        or set(each.dims) & set(first.template.dims[-2:])
    }
    for dim, size in numbering.sizes.items():
        coords.pop(dim, None)
        lone = [each.lone_axes.get(dim) for each in models]
        steps = {None if e is None else (axes.step_of(e), e.attrs.get("units")) for e in lone}
        if len(steps) == 1 and (stated := steps.pop()) and stated[0]:
            step = stated[0] * numbering.strides.get(dim, 1)
            coords[dim] = axes.regular_coordinate(dim, size, step, stated[1])
    for dim, labels in numbering.labels.items():
        coords[dim] = xr.Variable(dim, np.array(labels, object))
    return coords


def _shared(described: Sequence[Mapping[Hashable, object]]) -> dict[Hashable, object]:
    first, *others = described
    return {k: v for k, v in first.items() if all(str(e.get(k)) == str(v) for e in others)}


def _inventory(
    files: Sequence[Location],
    listed: Sequence[Callable[[], Inventory]],
    layout: Mapping[Index, str],
    occupancy: Occupancy,
) -> Inventory:
    """List the slices. Those that are folders of chunks have a listing of their own."""
    parts = [inventory_of_files(files), *(each() for each in listed)]
    return replace(inventory_of_parts(parts, layout), occupancy=occupancy)
