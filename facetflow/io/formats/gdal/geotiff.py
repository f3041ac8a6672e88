"""How a dataset maps to a GeoTIFF: its bands, their type, and all that the header says."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.formats.gdal.tags import (
    FILE_TAGS,
    LENGTH_UNITS,
    OUR_DOMAIN,
    as_tags,
    as_text,
)
from facetflow.io.formats.tiff_tags import WIDENED
from facetflow.io.formats.tiled_tiff.coding import Coding
from facetflow.io.output_options import EACH_OUTPUT, OutputOptions
from facetflow.io.rounding import MASKED_DTYPE
from facetflow.io.store.layout import fill_value
from facetflow.raster import provenance
from facetflow.raster.arrays import Attributes
from facetflow.raster.description import RasterDescription
from facetflow.raster.dimensions import RGB
from facetflow.raster.grid import slicing
from facetflow.raster.grid.grid import Grid
from facetflow.raster.packing import SOURCE_DTYPE, SOURCE_NODATA, STORAGE_ATTRIBUTES
from facetflow.raster.quantity import PALETTE

if TYPE_CHECKING:
    from rasterio.io import DatasetWriter

Choice = TypeVar("Choice")
MOST_BANDS = 65_535
SEPARATE = f"for a file of each variable, put {EACH_OUTPUT} in the target's name"
# The header has fields for these, or the tags of the whole file have them.
NOT_BAND_TAGS = {*STORAGE_ATTRIBUTES, "units", "grid_mapping", "crs", FILE_TAGS, PALETTE}
NOT_BAND_TAGS |= {SOURCE_DTYPE, SOURCE_NODATA, MASKED_DTYPE}
NOT_BAND_TAGS |= {provenance.VERSION, provenance.STEPS, provenance.REVISIONS}


@dataclass(frozen=True)
class GeoTiffLayout:
    """A band for each plane of each variable. Rows run along y, however the images are stored."""

    dataset: xr.Dataset  # Only images, with their plane last.
    descriptions: Mapping[str, RasterDescription]
    dtype: np.dtype
    nodata: float | None
    keeps_numbers: bool  # If not, the variables are unpacked into floats.
    coding: Coding

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "GeoTiffLayout":
        """Return the layout, or refuse what a GeoTIFF cannot hold."""
        images = list(dataset.values())
        if len({each.shape[-2:] for each in images}) != 1:
            raise InputError("a GeoTIFF holds images of one size; use a .zarr target")
        if sum(math.prod(each.shape[:-2]) for each in images) > MOST_BANDS:
            raise InputError(f"a GeoTIFF holds at most {MOST_BANDS} planes; use a .zarr target")
        described = {str(name): RasterDescription.of(each) for name, each in dataset.items()}
        kinds = {name: _kind(dataset[name], each) for name, each in described.items()}
        dtype, nodata = next(iter(kinds.values()))
        keeps_numbers = len(set(kinds.values())) == 1 and dtype.kind != "f"
        if not keeps_numbers:
            unpacked = (described[name].packing.dtype(own) for name, (own, _) in kinds.items())
            floats = (each for each in images if each.dtype.kind == "f")
            marks = {OutputOptions.of(each).nodata for each in floats} - {None}
            dtype, nodata = np.result_type(*unpacked), _one_of(marks, "nodata value", np.nan)
        coding = _one_of(
            {Coding.of(OutputOptions.of(each)) for each in images}, "compression", Coding()
        )
        layout = cls(dataset, described, dtype, nodata, keeps_numbers, coding)
        if layout.grid.has_coordinates and not layout.grid.affine:
            raise InputError("a GeoTIFF needs evenly spaced coordinates; use a .zarr target")
        if keeps_numbers and abs(nodata or 0) > 2**53:
            raise InputError(f"the nodata value {nodata} is too large for a GeoTIFF; use .zarr")
        layout.grid.stated_crs  # noqa: B018 - A CRS that is not understood is refused now.
        return layout

    @property
    def grid(self) -> Grid:
        return next(iter(self.descriptions.values())).grid

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.y.size, self.grid.x.size

    @property
    def float_nodata(self) -> float | None:
        """What the file has in place of NaN, if anything."""
        return None if self.keeps_numbers or np.isnan(self.nodata or 0) else self.nodata

    def caveats(self) -> Iterator[str]:
        for name, image in self.dataset.items():
            if (
                OutputOptions.of(image).dtype
                and not self.keeps_numbers
                and image.dtype != self.dtype
            ):
                yield (
                    f"a GeoTIFF has one type and nodata value for all its bands, so {name} is "
                    f"stored as {self.dtype}; {SEPARATE}"
                )

    @property
    def type_with_missing(self) -> tuple[np.dtype, float | None]:
        """A type for all bands, with its number for missing; a wider one if the file is masked."""
        for name, image in self.dataset.items():
            if self.keeps_numbers and MASKED_DTYPE in image.attrs:
                return image.dtype, self.descriptions[str(name)].packing.nodata[0]
        return self.dtype, self.nodata if self.keeps_numbers else None

    def bands(self, name: str) -> np.ndarray:
        """Return the band of each of a variable's planes."""
        before = itertools.takewhile(lambda other: other != name, self.dataset)
        first = 1 + sum(math.prod(self.dataset[other].shape[:-2]) for other in before)
        planes = self.dataset[name].shape[:-2]
        return np.arange(first, first + math.prod(planes)).reshape(planes)

    def from_bands(self, name: str, values: np.ma.MaskedArray) -> np.ndarray:
        """Return some bands of the file as the staged variable holds them."""
        image, packing = self.dataset[name], self.descriptions[name].packing
        if image.dtype.kind != "f" and not self.keeps_numbers:
            values = np.ma.masked_invalid(np.round((values - packing.offset) / packing.scale))
        fill = (
            fill_value(image.variable) if image.dtype.kind == "f" else next(iter(packing.nodata), 0)
        )
        stored = np.where(np.ma.getmaskarray(values), np.array(fill, image.dtype), values.data)
        stored = stored.astype(image.dtype)
        return stored.swapaxes(-1, -2) if self.grid.x_comes_first else stored

    def profile(self) -> dict[str, object]:
        """Return the arguments with which rasterio creates the file, but for its size."""
        from rasterio.transform import Affine

        affine = self.grid.affine
        crs = None if _is_placed_by_points(self.grid) else self.grid.stated_crs
        count = sum(self.bands(name).size for name in self.descriptions)
        is_picture = next(iter(self.descriptions.values())).bands.colours[:3] == tuple(RGB)
        bands = {"count": count, "photometric": "rgb" if is_picture else "minisblack"}
        place = {"crs": crs and crs.to_wkt(), "transform": affine and Affine.from_gdal(*affine)}
        return bands | place | {"dtype": self.dtype, "nodata": self.nodata}

    def write_header(self, file: "DatasetWriter", attrs: Attributes) -> None:
        """Describe the bands of a new file. `attrs` become the tags of the whole file."""
        first = next(iter(self.dataset.values()))
        ranges = {name: self.bands(name).ravel()[[0, -1]].tolist() for name in self.descriptions}
        file.update_tags(**as_tags({**_source_tags(first), **attrs}))
        file.update_tags(**{provenance.VARIABLES: json.dumps(ranges)})
        if (units := self.grid.y.units) and not self.grid.stated_crs:
            file.update_tags(ns=OUR_DOMAIN, **{LENGTH_UNITS: as_text(units)})
        _write_sensor_models(file, self.grid)
        _write_colours(file, first, self.descriptions[str(first.name)].bands.colours)
        for name in self.descriptions:
            self._describe_bands(file, name)
        if self.keeps_numbers:
            packings = [d.packing for n, d in self.descriptions.items() for _ in self.bands(n).flat]
            if any(each.is_scaled for each in packings):
                file.scales = [each.scale for each in packings]
                file.offsets = [each.offset for each in packings]

    def _describe_bands(self, file: "DatasetWriter", name: str) -> None:
        image, own = self.dataset[name], self.descriptions[name].bands
        shared = {k: v for k, v in image.attrs.items() if k not in NOT_BAND_TAGS}
        if not isinstance(shared.get("long_name"), str):  # rioxarray lists the bands' names there.
            shared.pop("long_name", None)
        for number, (plane, band) in enumerate(np.ndenumerate(self.bands(name))):
            tags = dict(own.tags[number]) if own.tags else {}
            own_units = tags.pop("units", "")
            units = image.attrs.get("units", own_units if name == "image" else "")
            file.set_band_unit(int(band), as_text(units))
            file.set_band_description(int(band), as_text(self._band_name(name, plane, number)))
            file.update_tags(int(band), **as_tags(shared | tags))

    def _band_name(self, name: str, plane: tuple[int, ...], number: int) -> str:
        """Return the variable's name and the plane's labels. A lone `image` keeps its own names."""
        image, names = self.dataset[name], self.descriptions[name].bands.names
        own = names[number] if names else "" if plane else image.attrs.get("long_name")
        if own and list(self.dataset) == ["image"]:
            return str(own)
        pairs = zip(image.dims, plane, strict=False)
        labels = [str(image[dim].values[index]) for dim, index in pairs if dim in image.coords]
        return " ".join([name, *([names[number]] if names else labels)]).strip()


def _one_of(choices: set[Choice], what: str, default: Choice) -> Choice:
    if len(choices) > 1:
        raise InputError(f"a GeoTIFF has one {what} for all its bands; {SEPARATE}")
    return next(iter(choices), default)


def _kind(image: xr.DataArray, description: RasterDescription) -> tuple[np.dtype, float | None]:
    """Return the type and the nodata value with which a variable by itself would be written."""
    if MASKED_DTYPE in image.attrs:
        return np.dtype(image.attrs[MASKED_DTYPE]), None
    dtype, packing = np.dtype(WIDENED.get(image.dtype.name, image.dtype.name)), description.packing
    if dtype.kind == "f" or packing.unsigned or len(set(packing.nodata)) > 1:
        return packing.dtype(dtype), None
    return dtype, packing.spare_number(dtype)


def _source_tags(image: xr.DataArray) -> Attributes:
    try:
        tags = dict(json.loads(image.attrs.get(FILE_TAGS, "{}")))
    except (ValueError, TypeError):  # The user's own attribute of that name.
        return {FILE_TAGS: image.attrs[FILE_TAGS]}
    # tifffile would take its description of the source's pages for that of the result's.
    if str(tags.get("TIFFTAG_IMAGEDESCRIPTION")).startswith('{"shape":'):
        del tags["TIFFTAG_IMAGEDESCRIPTION"]
    return tags


def _is_placed_by_points(grid: Grid) -> bool:
    """Return whether the file gets ground control points, which then have the CRS."""
    return slicing.GCPS in grid.mapping and not grid.affine


def _write_sensor_models(file: "DatasetWriter", grid: Grid) -> None:
    from rasterio.control import GroundControlPoint
    from rasterio.crs import CRS
    from rasterio.rpc import RPC

    if slicing.RPCS in grid.mapping:
        file.rpcs = RPC(**json.loads(grid.mapping[slicing.RPCS]))
    if _is_placed_by_points(grid):
        features = json.loads(grid.mapping[slicing.GCPS])["features"]
        pairs = ((each["properties"], each["geometry"]["coordinates"]) for each in features)
        points = [GroundControlPoint(pixel["row"], pixel["col"], *place) for pixel, place in pairs]
        file.gcps = points, CRS.from_wkt(grid.crs.to_wkt()) if grid.crs else CRS()


def _write_colours(file: "DatasetWriter", image: xr.DataArray, colours: tuple[str, ...]) -> None:
    from rasterio.enums import ColorInterp

    if PALETTE in image.attrs and file.count == 1 and file.dtypes[0] in ("uint8", "uint16"):
        file.write_colormap(1, dict(enumerate(map(tuple, json.loads(image.attrs[PALETTE])))))
    elif len(colours) > 1:
        known = [ColorInterp.__members__.get(each, ColorInterp.undefined) for each in colours]
        file.colorinterp = [*known, *file.colorinterp[len(known) :]]
