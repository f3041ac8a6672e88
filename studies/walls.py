"""Compare the slopes of `terrain`'s methods on tilted roofs 10 m above gentle ground."""

import numpy as np

import facetflow as ff
from facetflow.raster.arrays import FloatArray

SIDE, NOISE, WALL = 96, 0.04, 10.0  # In metres, which are also pixels.
GROUND_SLOPES = (0, 0.5, 1, 1.5, 2, 3, 5)  # In degrees.
FAR_OFF = 5  # In degrees.


def building(seed: int) -> tuple[FloatArray, FloatArray]:
    """Return noisy heights and their true slope. A third of the outlines follow the grid."""
    random = np.random.default_rng(seed)
    y, x = np.indices((SIDE, SIDE)) - SIDE / 2

    def along(bearing: float) -> FloatArray:
        return x * np.sin(bearing) + y * np.cos(bearing)

    slopes = GROUND_SLOPES[seed % len(GROUND_SLOPES)], random.uniform(3, 40)
    ground, roof = (np.tan(np.radians(s)) * along(random.uniform(0, 2 * np.pi)) for s in slopes)
    turn = random.uniform(0, np.pi) if seed % 3 else 0
    length, width = random.uniform(10, 60, 2)
    inside = (abs(along(turn)) < length / 2) & (abs(along(turn + np.pi / 2)) < width / 2)
    roof += WALL - (roof - ground)[inside].min()
    heights = 100 + np.where(inside, roof, ground) + random.normal(0, NOISE, x.shape)
    return heights.astype(np.float32), np.where(inside, slopes[1], slopes[0])


def slope_errors(scenes: int, **options: object) -> tuple[FloatArray, FloatArray]:
    """Return each scene's mean error in degrees, and its percentage of pixels that are far off."""
    heights, truth = map(np.array, zip(*map(building, range(scenes)), strict=True))
    errors = abs(ff.terrain(heights, **options)["slope"].values - truth)
    return errors.mean((1, 2)), 100 * (errors > FAR_OFF).mean((1, 2))


def main() -> None:
    scenes = 210
    print(f"The mean over {scenes} scenes, and the worst scene.")
    print(f"{'':18}{'error in degrees':20}% over {FAR_OFF} degrees off")
    for label, options in {
        "plate": {},
        "horn": {"method": "horn"},
        "facet, window 3": {"method": "facet", "window": 3},
        "facet": {"method": "facet"},
        "facet, window 7": {"method": "facet", "window": 7},
    }.items():
        cells = (f"{each.mean():.2f}, {each.max():.2f}" for each in slope_errors(scenes, **options))
        print(f"{label:18}" + "".join(f"{each:20}" for each in cells))


if __name__ == "__main__":
    main()
