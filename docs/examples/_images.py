"""The gallery's images, all float32. The real ones come with Matplotlib and scikit-image."""

from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr
from _figures import Pixel
from numpy.typing import ArrayLike
from scipy import ndimage
from skimage import color, data

import facetflow as ff
from facetflow.raster import phantoms

GROUND_PIXEL = Pixel(0.0745, "km")  # Three seconds of longitude, at the latitude of `ground`.
TOWN_PIXEL = Pixel(1, "m")


def ground() -> xr.DataArray:
    """Return real heights around the Jacksboro fault, on a grid of three arc seconds."""
    with np.load(Path(matplotlib.get_data_path(), "sample_data/jacksboro_fault_dem.npz")) as file:
        sample = dict(file)
    heights = sample["elevation"].astype(np.float32)
    rows, columns = (np.arange(count) + 0.5 for count in heights.shape)
    north = max(sample["ymin"], sample["ymax"])  # The file has them the other way round.
    coords = {
        "lat": ("lat", north - rows * sample["dy"], {"units": "degrees_north"}),
        "lon": ("lon", sample["xmin"] + columns * sample["dx"], {"units": "degrees_east"}),
    }
    return xr.DataArray(heights, coords, ("lat", "lon"), attrs={"units": "m"})


def hillshades(images: dict[str, ArrayLike], like: xr.DataArray) -> dict[str, ArrayLike]:
    """Shade heights that lie on the grid of `like`, by a 3x3 gradient that hides no noise."""
    return {
        title: ff.terrain(
            like.copy(data=np.asarray(heights, np.float32)), method="horn", outputs=["hillshade"]
        )["hillshade"]
        for title, heights in images.items()
    }


def tissue() -> np.ndarray:
    """Return a real micrograph of stained glands, in grey levels from 0 to 255."""
    return (255 * color.rgb2gray(data.immunohistochemistry())).astype(np.float32)


def town() -> xr.DataArray:
    """Return made-up heights of buildings on rolling ground, with pixels of 1 m."""
    heights = phantoms.town(128, np.random.default_rng(0)).astype(np.float32)
    metres = np.arange(128.0)
    coords = {"y": ("y", metres[::-1], {"units": "m"}), "x": ("x", metres, {"units": "m"})}
    return xr.DataArray(heights, coords, ("y", "x"), attrs={"units": "m"})


def cells() -> xr.DataArray:
    """Return a made-up volume of packed cells, with bright membranes and dimmer nuclei."""
    shape = (24, 80, 80)
    centres = np.random.default_rng(0).uniform(0, shape, (24, 3))
    voxels = np.moveaxis(np.indices(shape), 0, -1)[..., None, :]
    distances = np.sort(np.linalg.norm(voxels - centres, axis=-1))
    nearest, second = distances[..., 0], distances[..., 1]
    volume = 30 + 170 * np.exp(-(((second - nearest) / 1.5) ** 2)) + 90 * (nearest < 5)
    volume = ndimage.gaussian_filter(volume, 0.6)
    return xr.DataArray(volume.astype(np.float32), dims=("z", "y", "x"))
