"""`sample`: write made-up sources for the tutorials, with the faults that real ones have."""

from pathlib import Path

import numpy as np

from facetflow.errors import InputError, TargetExistsError, import_optional
from facetflow.operations.options import Whole
from facetflow.raster import boxes, phantoms
from facetflow.raster.arrays import FloatArray

TILE, LANDSCAPE = 768, 1536  # Sides in pixels: of a file, and of the ground, which then repeats.
WEST, NORTH, PIXEL, CRS = 500_000, 5_200_000, 2, "EPSG:32633"
NODATA = -9999
STACK_SIDE, PLANES = 384, 24
PIXEL_SIZE, PLANE_STEP = 0.25, 0.5  # In micrometres.
PHOTONS, GAIN, READ_NOISE, OFFSET = 20, 4, 3, 100  # The last three in counts.
HOT_SHARE = 3e-4


def write_sample(kind: str, path: Path, size: int | None) -> str:
    """Write the sample `tiles` or `stack` to a new path, and return what it holds."""
    if path.exists() or path.is_symlink():
        raise TargetExistsError(f"{path} exists; choose another name")
    write, usual, largest = {
        "tiles": (_write_tiles, LANDSCAPE, 2**17),
        "stack": (_write_stack, STACK_SIDE, 1024),  # It is made in memory.
    }[kind]
    return write(path, Whole(16, largest).check("size", size or usual))


def true_heights() -> FloatArray:
    """Return the ground under the sample `tiles`, in metres."""
    return 600 + phantoms.mountains(LANDSCAPE, np.random.default_rng(1))


def true_counts(side: int = STACK_SIDE) -> FloatArray:
    """Return the sample `stack` without its noise, by channel, plane, row and column."""
    light = phantoms.cells((PLANES, side, side), PLANE_STEP / PIXEL_SIZE, np.random.default_rng(1))
    return OFFSET + GAIN * (1 + PHOTONS * light)


def _write_tiles(folder: Path, side: int) -> str:
    rasterio = import_optional("rasterio", "geo", "the sample of tiles")
    ground, random = true_heights(), np.random.default_rng(2)
    ground[phantoms.voids(ground.shape, blur=7, share=0.01, random=random)] = np.nan
    folder.mkdir(parents=True)
    tiles = list(boxes.split(boxes.whole((side, side)), (TILE, TILE)))
    for rows, columns in tiles:
        truth = ground[np.ix_(np.r_[rows] % LANDSCAPE, np.r_[columns] % LANDSCAPE)]
        heights = phantoms.contaminate(truth, noise=0.3, random=random, spikes=8, rate=0.003)
        west, north = WEST + PIXEL * columns.start, NORTH - PIXEL * rows.start
        profile = {
            "height": heights.shape[0],
            "width": heights.shape[1],
            "transform": rasterio.Affine(PIXEL, 0, west, 0, -PIXEL, north),
        }
        path = folder.absolute() / f"dem_{west}_{north}.tif"
        with rasterio.open(
            path, "w", **profile, count=1, dtype="float32", crs=CRS, nodata=NODATA, tiled=True
        ) as file:
            file.write(np.nan_to_num(heights, nan=NODATA), 1)
            file.units = ["m"]
    return f"{side} x {side} heights in {len(tiles)} GeoTIFF tiles"


def _write_stack(path: Path, side: int) -> str:
    if not path.name.lower().endswith((".ome.tif", ".ome.tiff")):
        raise InputError(f"end the name of the stack {path} in .ome.tif")
    tifffile = import_optional("tifffile", "micro", "the sample of a stack")
    truth, random = true_counts(side), np.random.default_rng(2)
    counts = random.normal(OFFSET + GAIN * random.poisson((truth - OFFSET) / GAIN), READ_NOISE)
    counts += 300 * (random.random(truth.shape[-2:]) < HOT_SHARE)
    metadata = {
        "axes": "CZYX",
        "PhysicalSizeX": PIXEL_SIZE,
        "PhysicalSizeY": PIXEL_SIZE,
        "PhysicalSizeZ": PLANE_STEP,
        "Channel": {"Name": ["nuclei", "membranes"], "Color": [0x00AAFFFF, 0x00FF00FF]},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(
        path, counts.round().astype("uint16"), photometric="minisblack", metadata=metadata
    )
    return f"2 channels of {' x '.join(map(str, truth.shape[1:]))} counts"
