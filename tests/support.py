"""Images, files and processes that several test modules need."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.transform import Affine
from scipy import ndimage

DATA = Path(os.environ.get("FACETFLOW_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="set FACETFLOW_TEST_DATA to the folder of real rasters"
)
STORED = Path(__file__).parent / "stored"  # What earlier versions wrote; never regenerated.
UTM = Affine(2, 0, 500_000, 0, -2, 5_000_000)


def scene(shape=(96, 80), dtype="f4", holes=0.02, seed=0):
    """Return a noisy ramp with steps and scattered missing pixels."""
    random = np.random.default_rng(seed)
    y, x = np.indices(shape[-2:])
    image = 100 + 0.4 * x - 0.2 * y + 12 * ((x // 13 + y // 17) % 2) + random.normal(size=shape)
    image[random.random(shape) < holes] = np.nan
    return image.astype(dtype)


def hills(shape=(170, 200)):
    y, x = np.indices(shape)
    return 100 * np.sin(x / 31) * np.cos(y / 23) + np.random.default_rng(0).normal(size=shape)


def blobs(shape, size, share, seed=0):
    """Return a mask of random blobs of about this radius, which cover this share of the pixels."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), size)
    return field > np.quantile(field, 1 - share)


def write_tiff(path, image, crs="EPSG:32633", transform=UTM, **profile):
    bands = image.reshape(-1, *image.shape[-2:])
    count, height, width = bands.shape
    profile |= {"count": count, "height": height, "width": width, "dtype": image.dtype}
    with rasterio.open(path, "w", driver="GTiff", crs=crs, transform=transform, **profile) as file:
        file.write(bands)
    return path


def write_zarr(path, image, chunks=32):
    dims = ("band", "y", "x")[-image.ndim :]
    xr.Dataset({"height": (dims, image)}).chunk(chunks).to_zarr(path, consolidated=False)
    return path


def same(actual, expected):
    """Assert equal bits, NaN aside, and equal types."""
    np.testing.assert_array_equal(np.asarray(actual), np.asarray(expected), strict=True)


def assert_close(actual, expected, span):
    """Assert agreement to a thousandth of a range of values."""
    np.testing.assert_allclose(actual, expected, atol=1e-3 * span, rtol=0)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def start_python(code, *arguments, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {name: str(value) for name, value in environment.items()},
        cwd=Path(__file__).parents[1],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """Wait for a process, assert that it succeeded, and return its output and its errors."""
    output, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    return output, errors


def volume(shape=(12, 20, 24), dtype="f4", holes=0.0, seed=0):
    """Return a noisy ramp along three axes, with steps and scattered missing voxels."""
    random = np.random.default_rng(seed)
    z, y, x = np.indices(shape[-3:])
    steps = 12 * ((x // 13 + y // 9 + z // 5) % 2)
    values = 100 + 0.4 * x - 0.2 * y + 0.7 * z + steps + random.normal(size=shape)
    values[random.random(shape) < holes] = np.nan
    return values.astype(dtype)


def with_spacing(values, z=1.0, y=1.0, x=1.0, units=("um", "um", "um")):
    """Label a volume with evenly spaced coordinates."""
    axes = zip("zyx", values.shape, (z, y, x), units, strict=True)
    coords = {dim: (dim, step * np.arange(n), {"units": unit}) for dim, n, step, unit in axes}
    return xr.DataArray(values, coords, ("z", "y", "x"), attrs={"units": "K"})
