"""Settle how each variable of a result is stored, from a pipeline's tables and a job's options."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from facetflow.errors import InputError, unknown_name
from facetflow.io.output_options import EACH_OUTPUT, ENCODING, OutputOptions
from facetflow.io.rounding import Rounding, holds
from facetflow.io.store.layout import image_names
from facetflow.io.store.result import ResultStore
from facetflow.raster.description import RasterDescription
from facetflow.raster.units import metres_in

OF_NUMBERS = "dtype", "scale", "offset", "range"  # As options of a job, these are for one variable.


@dataclass(frozen=True)
class Delivery:
    options: Mapping[str, OutputOptions] = field(default_factory=dict)  # By variable.
    roundings: Mapping[str, Rounding] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        dataset: xr.Dataset,
        kind: type[ResultStore],
        of_job: OutputOptions,
        tables: Mapping[str, OutputOptions] | None = None,
    ) -> "Delivery":
        """Check the options against a dataset and a format. Those of the job win."""
        names, tables = image_names(dataset), tables or {}
        for name in tables.keys() - set(names):
            raise unknown_name("output", name, names)
        main = "image" if "image" in names or len(names) != 1 else names[0]
        if main not in names and (given := [each for each in OF_NUMBERS if each in of_job.given]):
            raise InputError(
                f"{given[0]} applies to the variable image, or to the only one; for others, "
                "put it in the tables [output.NAME] of a pipeline file"
            )
        options, roundings = {}, {}
        for name in names:
            image, own = dataset[name], tables.get(name, OutputOptions())
            prefix = f"{name}: " if len(names) > 1 else ""
            try:
                options[name] = own = _merged(image, own, of_job, is_main=name == main)
                if own.dtype or own.is_scaled or own.nodata is not None:
                    roundings[name] = replace(_rounding(image, own, kind), prefix=prefix)
            except InputError as error:
                raise InputError(f"{prefix}{error}") from None
        return cls(options, roundings)

    def applied_to(self, dataset: xr.Dataset) -> xr.Dataset:
        """Return the dataset as a writer takes it: rounded lazily, and with these options."""
        dataset = dataset.copy()
        for name, options in self.options.items():
            if rounding := self.roundings.get(name):
                dataset[name] = rounding.applied_to(dataset[name])
                options = replace(options, nodata=rounding.nodata)
            dataset.variables[name].encoding[ENCODING] = options
        return dataset


def _merged(
    image: xr.DataArray, own: OutputOptions, of_job: OutputOptions, is_main: bool
) -> OutputOptions:
    common = {k: v for k, v in of_job.given.items() if is_main or k not in OF_NUMBERS}
    kept = (
        replace(own, scale=None, offset=None, range=None) if is_main and of_job.is_scaled else own
    )
    kept = replace(kept, predictor=None) if of_job.compression == "none" else kept
    if of_job.nodata is not None and not (is_main and (of_job.dtype or not own.dtype)):
        dtype = image.dtype if own.dtype in (None, "source") else np.dtype(own.dtype)
        is_codes = image.dtype.kind != "f"
        if is_codes or not holds(dtype, of_job.nodata):  # It is meant for the other variables.
            del common["nodata"]
    merged = OutputOptions.checked(kept.given | common)
    if _is_hillshade(image) and "int" in str(merged.dtype) and not merged.is_scaled:
        return replace(merged, range=(0.0, 1.0))  # In bytes, 0 is then missing, as gdaldem has it.
    return merged


def _is_hillshade(image: xr.DataArray) -> bool:
    """It may have been renamed, or have lost its description."""
    described = re.match(
        r"brightness under .*suns?, from 0 to 1", str(image.attrs.get("long_name"))
    )
    is_named = described or str(image.name).endswith("hillshade")
    return bool(is_named) and image.attrs.get("units") == "1"


def _rounding(image: xr.DataArray, options: OutputOptions, kind: type[ResultStore]) -> Rounding:
    rounding = Rounding.of(image, options)
    if rounding.dtype.kind == "f" and rounding.nodata is not None and not kind.holds_float_nodata:
        if options.nodata is not None:
            raise InputError("in OME's formats, a missing float can only be NaN; leave out nodata")
        return replace(rounding, nodata=None)
    return rounding.with_mask() if kind.holds_masks else rounding


def caveats(dataset: xr.Dataset) -> Iterator[str]:
    """Yield what would mislead a reader of these variables."""
    for name in image_names(dataset):
        if (unit := metres_in(units := dataset[name].attrs.get("units"))) and dataset[name].size:
            try:
                vertical = RasterDescription.of(dataset[name]).grid.vertical_axis
            except InputError:  # A CRS that cannot be read is stored all the same.
                continue
            if vertical and not np.isclose(vertical.unit_conversion_factor, unit, rtol=1e-5):
                yield (
                    f"{name} is in {units}, and its CRS has heights in {vertical.unit_name}; give "
                    "it a CRS whose heights are in its own unit, or readers may mistake them"
                )


def check_files(tables: Mapping[str, OutputOptions], kind: type[ResultStore]) -> None:
    if any(each.file for each in tables.values()) and not kind.has_separate_files:
        raise InputError(
            f"the pipeline names a file for its outputs; put {EACH_OUTPUT} in the target's name, "
            f"as in 'products/{EACH_OUTPUT}.tif'"
        )
