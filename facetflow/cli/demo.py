"""Clean a made-up lidar survey of a town, to show what facetflow does without a download."""

from pathlib import Path

import numpy as np
import xarray as xr

from facetflow.cli import picture
from facetflow.io import reading, writing
from facetflow.jobs.runner import run
from facetflow.previews import colours
from facetflow.raster import phantoms

SIDE, TILE = 1536, 512
# The picture is centred on a corner where four tiles meet, which is where seams would show.
CROP = (slice(TILE - 128, TILE + 128),) * 2
SHOWN = 512  # The side at which the crop is drawn.


def demo(folder: Path) -> list[str]:
    """Write the noisy mosaic, the result and a picture into a folder; return the lines to print."""
    source, target, view = (
        folder / name for name in ("noisy.zarr", "clean.zarr", "before-after.png")
    )
    random = np.random.default_rng(0)
    truth = phantoms.town(SIDE, random)
    noisy = phantoms.contaminate(truth, noise=0.25, random=random, spikes=4, rate=0.01)
    mosaic = xr.DataArray(noisy, dims=("y", "x"), attrs={"units": "m"})
    writing.save(mosaic, source, chunks=TILE, overwrite=True)
    run([{"op": "denoise"}], source, target, tile=TILE, overwrite=True)

    clean = reading.open(target).values
    low, high = float(np.nanmin(truth[CROP])), float(np.nanmax(truth[CROP]))
    panels = {"before": noisy, "after": clean}
    shaded = {title: colours.relief(each[CROP], low, high) for title, each in panels.items()}
    picture.draw({title: colours.enlarged(each, SHOWN) for title, each in shaded.items()}, view)
    before, after = (np.sqrt(np.nanmean((each - truth) ** 2)) for each in panels.values())
    return [
        f"Cleaned a {SIDE} x {SIDE} mosaic in {(SIDE // TILE) ** 2} tiles: "
        f"its RMS error fell from {before:.3f} m to {after:.3f} m.",
        f"Result:  {target}",
        f"Picture: {view}",
    ]
