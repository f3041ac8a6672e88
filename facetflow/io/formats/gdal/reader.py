"""Read GeoTIFF, and whatever else GDAL reads, through rasterio and window by window."""

import contextlib
import json
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from facetflow import events
from facetflow.errors import InputError, JobError
from facetflow.io.formats.gdal import handles, labels, sidecars, vrt
from facetflow.io.formats.gdal.access import GdalFile, window_of
from facetflow.io.formats.gdal.completeness import check_complete
from facetflow.io.formats.gdal.vrt_parts import VrtParts
from facetflow.io.locations import Location
from facetflow.io.pickled_once import ListPickledOnce, PickledOnce
from facetflow.io.source import ReadOptions, Source, check_chunks
from facetflow.io.stored_parts import PartList
from facetflow.raster import boxes, dimensions, provenance
from facetflow.raster.arrays import Attributes
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.occupancy import Occupancy
from facetflow.raster.packing import RANGE_ATTRIBUTES, Packing
from facetflow.raster.quantity import PALETTE

if TYPE_CHECKING:
    from rasterio import DatasetReader

SURVEYS = ("BAG", "S102")  # Their bands are different quantities, of which the first is the bed.
# With these, GDAL neither looks up a CRS nor lists the folder in search of sidecars.
ONLY_PIXELS = {"driver": "GTiff", "GEOREF_SOURCES": "NONE"}


def read(location: Location, options: ReadOptions) -> Source:
    return describe(GdalFile(location), options, location.size())


def describe(file: GdalFile, options: ReadOptions, size: int) -> Source:
    """Describe a raster. `size` is that of its file once unpacked, or 0 if that is not known."""
    if sidecar := sidecars.unread(file):
        raise InputError(f"{sidecar} cannot be used with {file}; unpack or download them first")
    file = replace(file, may_have_sidecars=sidecars.may_exist(file))
    with contextlib.ExitStack() as opened:
        raster = opened.enter_context(file.open())
        _check_header(raster, file)
        files, parts = _local_files(raster, file), vrt.further_parts(raster, file)
        if (auxiliary := sidecars.auxiliary(raster, file)) and file.location.scheme:
            raster = opened.enter_context(replace(file, auxiliary=auxiliary).open())
        mask = sidecars.mask_file(raster, file)
        check_complete(raster, file, size)
        levels, tags, variables = 1 + len(raster.overviews(1)), raster.tags(), _variables(raster)
        options.check_level(file.location, levels)
        name, bands = _choose_bands(raster, file, variables, options)
        has_sidecars = auxiliary or mask or len(raster.files) > 1 or raster.driver == "VRT"
        file = replace(file, may_have_sidecars=bool(has_sidecars))
        if options.level:
            with file.open(options.level) as overview:
                stored = GdalArray.of(overview, file, options.level, bands)
        else:
            stored = GdalArray.of(raster, file, 0, bands)
        placed = None if options.level or mask else _placed_sources(raster, stored)
        coords, attrs = labels.band_labels(raster, bands, name if variables else "")
        coords |= labels.plane_coordinates(raster, file, stored.shape[-2:])
        attrs = {**_implied_attributes(raster, file, options), **attrs}
        packings = _packings(raster, bands, attrs, stored.dtype)
        if ignored := {*raster.tags(bands[0]), *tags} & set(RANGE_ATTRIBUTES):
            advice = f"the tag {min(ignored)} of {file} is ignored, as GDAL ignores it"
            events.emit(events.Advice(advice))
    attrs |= provenance.history(tags)
    return Source(
        file.location,
        stored,
        stored.chunks,
        dims=("band", "y", "x")[-len(stored.shape) :],
        packing=packings[0],
        coords=coords,
        attrs=attrs,
        name=name,
        band_packings=packings if len(set(packings)) > 1 else (),
        coverage=Occupancy.of_mosaic(stored.shape, placed.value.places) if placed else None,
        stored_parts=_VrtFiles.of(stored, placed) if placed else None,
        levels=levels,
        variables=list(variables),
        files=ListPickledOnce(files) if len(files) > 1 else files,
        further_files=[*parts, *([mask] if mask else [])],
        result_attrs=provenance.own_attributes(tags),
    )


def _check_header(raster: "DatasetReader", file: GdalFile) -> None:
    if not raster.count:
        raise InputError(f"{file} holds no image of its own; convert one part with GDAL")
    dimensions.check_shape(raster.shape)
    check_chunks(file.location, raster.block_shapes[0], raster.shape)
    if parts := [each for each in raster.subdatasets if not each.endswith("bathymetry_coverage")]:
        if raster.driver == "GTiff" and file.archive:
            raise InputError(f"{file} has {len(parts)} pages; unpack it first")
        events.emit(events.Advice(f"{file} has {len(parts)} parts, and only the first is read"))


def _local_files(raster: "DatasetReader", file: GdalFile) -> tuple[Location, ...]:
    """Return a local raster's file with its sidecars or sources; refuse it if one is absent."""
    if file.location.scheme or file.archive:
        return ()
    files = tuple(Location.of(path) for path in map(vrt.local_path, raster.files) if path)
    if absent := [each for each in files if not each.exists()]:
        raise InputError(f"{file} needs {absent[0]}, which does not exist")
    return files


def _placed_sources(raster: "DatasetReader", stored: "GdalArray") -> PickledOnce[VrtParts] | None:
    """Return the sources of a plain VRT."""
    if raster.driver != "VRT" or stored.parts:
        return stored.parts
    parts = VrtParts.of(raster, however_few=True)
    return PickledOnce(parts) if parts else None


def _data_bands(raster: "DatasetReader") -> tuple[int, ...]:
    """Return the bands that hold values. Alpha is a mask, not a band."""
    pairs = zip(raster.indexes, raster.colorinterp, strict=True)
    return tuple(band for band, colour in pairs if colour.name != "alpha") or raster.indexes


def _variables(raster: "DatasetReader") -> dict[str, list[int]]:
    """Return the first and last band of each variable, if the file has such."""
    if raster.driver in SURVEYS:
        return {name: [band, band] for band, name in enumerate(raster.descriptions, 1)}
    return dict(json.loads(raster.tags().get(provenance.VARIABLES, "{}")))


def _choose_bands(
    raster: "DatasetReader", file: GdalFile, variables: dict[str, list[int]], options: ReadOptions
) -> tuple[str, tuple[int, ...]]:
    if not variables:
        options.check_no_variable(file.location)
        return "image", _data_bands(raster)
    asked = options.variable
    if raster.driver in SURVEYS:  # The name may be the array's path in HDF5.
        asked = (asked or next(iter(variables))).rpartition("/")[2]
    name = dimensions.choose_variable(list(variables), asked, str(file))
    return name, tuple(range(variables[name][0], variables[name][1] + 1))


def _implied_attributes(
    raster: "DatasetReader", file: GdalFile, options: ReadOptions
) -> Attributes:
    """Return what the format, a VRT's sources or a palette say of the values."""
    attrs = dict(vrt.inherited_attributes(raster, file)) if raster.driver == "VRT" else {}
    if raster.driver in SURVEYS:  # A BAG holds heights even where its CRS is one of depths.
        attrs = {"units": "m", "positive": "up" if raster.driver == "BAG" else "down"}
    # GDAL makes up a palette for grey values of which 0 is white.
    if raster.colorinterp[0].name != "palette" or "MINISWHITE" in raster.tags(ns="IMAGE_STRUCTURE"):
        return attrs
    colours = np.array(list(raster.colormap(1).values()))
    # A palette whose channels never decrease is a colour ramp over measurements.
    if (np.diff(colours[:, :3], axis=0) >= 0).all():
        return attrs
    if options.values != "codes":
        raise InputError(
            f"{file} has a palette, so its values are probably class codes, which "
            "smoothing would ruin; set the values option to codes to use them anyway"
        )
    return attrs | {PALETTE: json.dumps(colours.tolist())}


def _packings(
    raster: "DatasetReader", bands: tuple[int, ...], attrs: Attributes, stored: np.dtype
) -> tuple[Packing, ...]:
    fields = zip(raster.nodatavals, raster.scales, raster.offsets, strict=True)
    declared = [dict(zip(("nodata", "scale_factor", "add_offset"), f, strict=True)) for f in fields]
    packings = (Packing.from_attributes(declared[band - 1]) for band in bands)
    return tuple(each.with_valid_range(attrs, stored) for each in packings)


@dataclass(frozen=True)
class GdalArray:
    """Some bands of one level of a raster."""

    file: GdalFile
    level: int
    bands: tuple[int, ...]
    alpha: int | None  # The alpha band.
    has_own_mask: bool
    shape: Shape
    chunks: Shape
    dtype: np.dtype
    is_lone_tiff: bool
    parts: PickledOnce[VrtParts] | None  # Of a VRT with many sources.

    @classmethod
    def of(
        cls, raster: "DatasetReader", file: GdalFile, level: int, bands: tuple[int, ...]
    ) -> "GdalArray":
        types, masked = raster.dtypes, sidecars.has_own_mask(raster)
        dtype = np.result_type(*{types[band - 1].replace("_int16", "64") for band in bands})
        alpha = next(iter(set(raster.indexes) - set(_data_bands(raster))), None)
        shape = (len(bands), *raster.shape) if len(bands) > 1 else raster.shape
        by_band = raster.interleaving is not None and raster.interleaving.name == "band"
        chunks = (1 if by_band else len(bands), *raster.block_shapes[0])[-len(shape) :]
        parts = raster.driver == "VRT" and not level and file.takes_xml and VrtParts.of(raster)
        is_lone_tiff = raster.driver == "GTiff" and not file.may_have_sidecars
        shared = PickledOnce(parts) if parts else None
        return cls(file, level, bands, alpha, masked, shape, chunks, dtype, is_lone_tiff, shared)

    def _open_for(self, box: Box) -> contextlib.AbstractContextManager["DatasetReader"]:
        file = self.file
        if not self.is_lone_tiff:
            return file.open(self.level, self.parts.value.under(box[-2:]) if self.parts else "")
        blocks = math.prod(boxes.cell_counts(self.shape, self.chunks))
        if blocks >= handles.MANY_BLOCKS and not (file.location.scheme or file.archive):
            return handles.borrowed(file, self.level, **ONLY_PIXELS)
        return file.open(self.level, "", **ONLY_PIXELS)

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.read_from(self._open_for(box), box)

    def read_from(
        self, opening: contextlib.AbstractContextManager["DatasetReader"], box: Box
    ) -> np.ndarray:
        bands, window = self.bands[box[0]] if len(box) > 2 else self.bands, window_of(box)
        # The nodata value of a 64-bit integer reaches Python rounded.
        masked = self.has_own_mask or self.dtype.name.endswith("int64")
        with opening as raster:
            if self.has_own_mask and not sidecars.has_own_mask(raster):
                raise JobError(f"the mask of {self.file} cannot be read; run the job again")
            if len(set(raster.dtypes)) == 1:
                values = raster.read(bands, window=window, masked=masked)
            else:  # rasterio reads together only bands of one type.
                planes = [raster.read(band, window=window, masked=masked) for band in bands]
                values = np.ma.stack(planes).astype(self.dtype)
            if self.alpha is not None:  # GDAL takes alpha for a mask only in some layouts.
                clear = raster.read(self.alpha, window=window) == 0
                values = np.ma.masked_array(values, np.broadcast_to(clear, values.shape))
        return values if len(box) > 2 else values[0]


@dataclass(frozen=True)
class _VrtFiles:
    """Each file of a VRT, as GDAL reads it through a VRT of that one alone."""

    whole: GdalArray
    sources: PickledOnce[VrtParts]

    @classmethod
    def of(cls, whole: GdalArray, sources: PickledOnce[VrtParts]) -> "_VrtFiles | None":
        return cls(whole, sources) if sources.value.files and whole.file.takes_xml else None

    @property
    def listed(self) -> PartList:
        assert self.sources.value.files
        return self.sources.value.files

    def read(self, number: int, box: Box) -> np.ndarray:
        xml = self.sources.value.with_only(number)
        return self.whole.read_from(self.whole.file.open(0, xml), box)
