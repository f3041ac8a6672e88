"""Print the RMS error of `fill` in voids cut from real ground, over that of the better peer."""

import argparse
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
from rasterio.fill import fillnodata
from skimage.restoration import inpaint_biharmonic

import facetflow as ff
from benchmarks.quality.cases import FITTED_ON
from facetflow.raster import phantoms

SIDE, SHARE, BLURS = 384, 0.15, (2, 5, 12)


class Score(NamedTuple):
    scene: str
    blur: int
    plate: float
    steered: float


def score(path: Path) -> Iterator[Score]:
    with np.load(path) as scene:
        truth = scene["reference"][-SIDE:, -SIDE:].astype("f4")
    random = np.random.default_rng(zlib.adler32(path.stem.encode()))
    for blur in BLURS:
        void = phantoms.voids(truth.shape, blur, SHARE, random)
        holed, zeroed = np.where(void, np.nan, truth), np.where(void, 0, truth)
        results = [ff.fill(holed, method=each)["image"].values for each in ("plate", "steered")]
        results += [inpaint_biharmonic(zeroed.astype(float), void), fillnodata(zeroed, ~void)]
        plate, steered, *peers = (
            float(np.sqrt(np.mean((each - truth)[void] ** 2))) for each in results
        )
        yield Score(path.stem, blur, plate / min(peers), steered / min(peers))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality.voids", description=__doc__)
    parser.add_argument("folder", type=Path, help="the scenes; see docs/benchmarks.md")
    paths = sorted(parser.parse_args(arguments).folder.glob("ground/*.npz"))
    if not paths:
        parser.error("the folder holds no scenes such as ground/NAME.npz")
    scores = [each for path in paths for each in score(path)]
    rows = {path.stem: [each for each in scores if each.scene == path.stem] for path in paths}
    rows |= {f"blur {blur}": [each for each in scores if each.blur == blur] for blur in BLURS}
    rows["fitted"] = [each for each in scores if each.scene in FITTED_ON]
    rows["held out"] = [each for each in scores if each.scene not in FITTED_ON]
    print(f"{'':22}{'plate':>8}{'steered':>8}")
    for label, chosen in (rows | {"all": scores}).items():
        if chosen:
            plate, steered = map(geometric_mean, zip(*(each[2:] for each in chosen), strict=True))
            print(f"{label:22}{plate:8.2f}{steered:8.2f}")


if __name__ == "__main__":
    main()
