"""Reconstruct a real scan from 30 of its views, and compare with what all of them give.

python -m studies.real_tomography SCAN.h5 [PICTURE.png]

SCAN is any scan with its own angles and flat field, such as `tooth.h5` among TomoPy's sample data.
"""

import sys
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.transform import iradon, radon

import facetflow as ff
from facetflow.solvers.tomography.flat_field import line_integrals
from studies.tomography import sart

VIEWS, SART_SWEEPS = 30, (1, 2, 5, 10, 20)


def centred_sinogram(row: Any, center: float) -> Any:
    """Return line integrals as scikit-image needs them: without holes, the axis in the middle."""
    dark = row["dark_field"].values if "dark_field" in row.coords else np.zeros(row.sizes["x"])
    sinogram = line_integrals(row.values.T, row["flat_field"].values, dark)
    place = np.arange(len(sinogram))
    views = [np.interp(place, place[np.isfinite(v)], v[np.isfinite(v)]) for v in sinogram.T]
    return ndimage.shift(np.transpose(views), (len(place) // 2 - center, 0), mode="nearest")


def relative_error(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def main(path: str, picture: str | None = None) -> None:
    scan = ff.open(path)
    row, angles = scan.isel(y=scan.sizes["y"] // 2), scan["theta"].values.astype(float)
    half_turn = np.count_nonzero(angles < angles[0] + 180)
    few = np.arange(VIEWS) * half_turn // VIEWS
    others = np.setdiff1d(np.arange(len(angles)), few)
    recipe = {"center": "auto", "method": "auto", "rings": True}
    full, ours = (ff.reconstruct(each, **recipe) for each in (row, row.isel(theta=few)))
    print(f"axis at {full.center} from {len(angles)} views, and at {ours.center} from {VIEWS}")
    sinogram = centred_sinogram(row, full.center)
    references = {"full FBP": iradon(sinogram, angles), "full reconstruct": full["image"].values}
    images = {"reconstruct": ours["image"].values, "FBP": iradon(sinogram[:, few], angles[few])}
    inside = references["full FBP"] != 0
    for sweeps in SART_SWEEPS:
        images[f"SART, {sweeps} sweeps"] = sart(sinogram[:, few], angles[few], sweeps) * inside
    headings = "".join(f"{each:>18}" for each in (*references, "other views"))
    print(f"{'Relative RMS error against':28}{headings}")
    for name, image in images.items():
        errors = [relative_error(image, each) for each in references.values()]
        errors.append(relative_error(radon(image * inside, angles[others]), sinogram[:, others]))
        print(f"{name:28}" + "".join(f"{each:18.4f}" for each in errors), flush=True)
    if picture:
        shown = [*references.values(), images["reconstruct"], images["FBP"]]
        shown += [images[f"SART, {sweeps} sweeps"] for sweeps in (2, 10)]
        grey = np.block([shown[:3], shown[3:]]) / np.quantile(shown[0], 0.999)
        Image.fromarray((255 * np.clip(0.1 + 0.9 * grey, 0, 1)).astype("u1")).save(picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
