"""Clean a made-up lidar survey of a town, to show what facetflow does without a download."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from facetflow.io import picture, reading, writing
from facetflow.jobs.runner import JobOptions, run
from facetflow.operations import Denoise

SIDE, TILE, PLOT = 1536, 512, 64
NOISE, SPIKE_RATE, SPIKES = 0.25, 0.01, 4.0
# The picture is centred on a corner where four tiles meet, which is where seams would show.
CROP = (slice(TILE - 128, TILE + 128),) * 2


def demo(folder: Path) -> list[str]:
    """Write the noisy mosaic, the result and a picture into a folder; return what to tell."""
    source, target, view = (
        folder / name for name in ("noisy.zarr", "clean.zarr", "before-after.png")
    )
    random = np.random.default_rng(0)
    truth = town(random)
    spread = np.where(random.random(truth.shape) < SPIKE_RATE, SPIKES, NOISE)
    noisy = (truth + random.normal(0, spread)).astype(np.float32)
    survey = xr.DataArray(noisy, dims=("y", "x"), attrs={"units": "m"})
    writing.save(survey, source, chunks=TILE, overwrite=True)
    run(Denoise(), source, target, JobOptions(tile=TILE, overwrite=True))

    clean = reading.open(target).values
    low, high = np.nanmin(truth[CROP]), np.nanmax(truth[CROP])
    panels = {"before": noisy, "after": clean}
    picture.draw({k: picture.relief(v[CROP], low, high) for k, v in panels.items()}, view, zoom=2)
    before, after = (np.sqrt(np.nanmean((each - truth) ** 2)) for each in panels.values())
    return [
        f"Cleaned a {SIDE} x {SIDE} mosaic in {(SIDE // TILE) ** 2} tiles: "
        f"its RMS error fell from {before:.3f} m to {after:.3f} m.",
        f"Result:  {target}",
        f"Picture: {view}",
    ]


def town(random: np.random.Generator) -> NDArray[Any]:
    """Return rolling ground with a house, a tower, a dome or an unmeasured pond on every plot."""
    y, x = np.mgrid[:SIDE, :SIDE]
    heights = 300 + 6 * np.sin(x / 90) * np.cos(y / 130) + 0.01 * y
    down, across = np.mgrid[:PLOT, :PLOT] - PLOT / 2
    for top, left in np.ndindex(SIDE // PLOT, SIDE // PLOT):
        plot = heights[top * PLOT : (top + 1) * PLOT, left * PLOT : (left + 1) * PLOT]
        turn = np.exp(1j * random.uniform(0, np.pi)) * (across + 1j * down)
        u, v, radius = abs(turn.real), abs(turn.imag), abs(turn)
        length, width = random.uniform(16, 25), random.uniform(10, 16)
        outline, roof = [
            ((u < length) & (v < width), 12 - 0.45 * v),
            ((u < length) & (v < width), 12 - 0.45 * np.maximum(v, u - length + width)),
            ((u < length) & (v < length), np.where((u < 9) & (v < 9), 18, 9)),
            (radius < length, 14 - 9 * (radius / length) ** 2),
            (radius < width, np.nan),
        ][random.choice(5, p=[0.3, 0.3, 0.2, 0.13, 0.07])]
        plot[:] = np.where(outline, plot.mean() + roof, plot)
    return heights
