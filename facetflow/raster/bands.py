"""The names, colours and tags of a raster's bands, which an image carries as coordinates."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow.raster.dimensions import RGB, Coordinates

NAMES, COLOURS, TAGS = "band_name", "band_colorinterp", "band_tags"
NO_COLOUR = ("gray", "undefined")


@dataclass(frozen=True)
class Bands:
    """Each field is empty, or has an entry for every band."""

    names: tuple[str, ...] = ()
    colours: tuple[str, ...] = ()  # GDAL's colour interpretations, such as "red".
    tags: tuple[Mapping[str, str], ...] = ()  # Those attributes in which the bands differ.

    @classmethod
    def of(cls, image: xr.DataArray) -> "Bands":
        """Read the coordinates of an image with one leading dimension, or of one band of it."""
        if image.ndim > 3:
            return cls()

        def texts(name: Hashable) -> tuple[str, ...]:
            is_text = name in image.coords and image[name].dtype.kind in "OUT"
            is_per_band = is_text and image[name].dims == image.dims[:-2]
            return tuple(map(str, np.ravel(image[name].values))) if is_per_band else ()

        names = texts(NAMES) or (texts(image.dims[0]) if image.ndim == 3 else ())
        listed = image.attrs.get("long_name")  # rioxarray keeps the names there.
        if not names and isinstance(listed, list | tuple) and (len(listed),) == image.shape[:-2]:
            names = tuple(str(each or "") for each in listed)
        colours = texts(COLOURS) or (names if sorted(names) == sorted(RGB) else ())
        return cls(names, colours, tuple(map(json.loads, texts(TAGS))))

    def coordinates(self, dim: Hashable) -> Coordinates:
        """Return the coordinates from which `of` reads these bands, if they say anything."""
        has_colours = self.colours != self.names and set(self.colours) - set(NO_COLOUR)
        texts = {
            NAMES: self.names if any(self.names) else (),
            COLOURS: self.colours if has_colours else (),
            TAGS: [json.dumps(dict(each)) for each in self.tags] if any(self.tags) else (),
        }
        return {k: xr.Variable([dim], np.array(v, object)) for k, v in texts.items() if v}

    @property
    def units(self) -> list[str]:
        """The units that the bands have, if they differ in them."""
        return sorted({str(each["units"]) for each in self.tags if "units" in each})
