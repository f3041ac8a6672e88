"""The error of `ground` on real surface models: python -m benchmarks.quality.ground FOLDER"""

import argparse
import itertools
import warnings
from pathlib import Path

import cv2
import numpy as np
from scipy import interpolate, ndimage

import facetflow as ff
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.solvers.ground.filters import with_nearest
from studies.ground_filter import SURFACES

STEPS = [cv2.getStructuringElement(shape, (3, 3)) for shape in (cv2.MORPH_CROSS, cv2.MORPH_RECT)]


def _triangulated(surface: FloatArray, is_ground: BoolArray) -> FloatArray:
    is_corner = is_ground & ndimage.maximum_filter(~is_ground, 3, mode="constant", cval=1)
    between = interpolate.LinearNDInterpolator(np.argwhere(is_corner), surface[is_corner])
    ground = surface.copy()
    ground[~is_ground] = between(np.argwhere(~is_ground))
    return with_nearest(ground)


def smrf(surface: FloatArray, step: float, window: float = 18, slope: float = 0.15) -> FloatArray:
    """The simple morphological filter of Pingel, Clarke and McBride (2013), at its defaults."""
    before = least = with_nearest(surface)
    is_ground = np.isfinite(surface)
    is_ground &= cv2.morphologyEx(before, cv2.MORPH_CLOSE, STEPS[0]) <= before + 5 * step
    for radius in range(1, round(window / step) + 1):
        opened = least = cv2.erode(least, STEPS[1 - radius % 2])
        for shape in itertools.islice(itertools.cycle(STEPS), radius):
            opened = cv2.dilate(opened, shape)
        is_ground &= before - opened <= slope * radius * step
        before = opened
    provisional = _triangulated(surface, is_ground)
    allowed = 0.5 + 1.25 * np.hypot(*np.gradient(provisional, step))
    return _triangulated(surface, abs(surface - provisional) <= allowed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the scenes; see docs/benchmarks.md")
    warnings.simplefilter("ignore", ff.AdviceWarning)
    print("RMS errors in metres: the surface, SMRF at its defaults, SMRF tuned, and ground")
    for path in sorted(parser.parse_args().folder.glob("surface/*.npz")):
        surface, truth, step = (np.load(path)[key] for key in ("surface", "reference", "step"))
        sweep = itertools.product((18, 6, 36), (0.15, 0.07, 0.3, 0.6))
        results = [surface, ff.ground(surface, pixel_size=float(step))["image"].values]
        results += [smrf(surface, float(step), *setting) for setting in sweep]
        scored = np.isfinite(surface + truth)
        before, ours, *peers = (np.sqrt(np.mean((r - truth)[scored] ** 2)) for r in results)
        part = "fitted" if path.stem in SURFACES else "held out"
        figures = " ".join(f"{each:6.3f}" for each in (before, peers[0], min(peers), ours))
        print(f"{path.stem:24}{part:10}{figures}")


if __name__ == "__main__":
    main()
