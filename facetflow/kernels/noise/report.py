"""A noise model as plain data for a result's attributes, and as a sentence for a plan."""

from __future__ import annotations

from typing import TYPE_CHECKING, NotRequired, TypedDict

import numpy as np

if TYPE_CHECKING:  # It imports numba, which `info` does not need.
    from facetflow.kernels.noise.model import Finding, NoiseModel

ADVICE: dict[Finding, str] = {
    "no noise": (
        "finds next to no noise, and changes nothing but outliers. Errors that are smooth over "
        "several pixels look like signal to it; use smooth for those"
    ),
    "thin evidence": (
        "cannot tell the noise from the texture, and removes only what is surely noise; to remove "
        "more, give the noise's level or a higher strength"
    ),
    "grain": (
        "finds little but an even grain, and removes it as correlated noise; if it is real "
        'texture, give noise="white" or noise="photons"'
    ),
    "colour mosaic": (
        "finds the 2 x 2 pattern of a raw colour (Bayer) frame, and changes nothing unless noise "
        "is given; denoise each colour by itself, such as image[0::2, 1::2]"
    ),
    "enlarged": (
        "finds rows and columns that are repeated or interpolated, and may leave their noise; "
        "denoise the image at its own resolution"
    ),
    "row noise": "finds an offset in each row, and leaves these stripes; run destripe first",
    "column noise": "finds an offset in each column, and leaves these stripes; run destripe first",
}


class NoiseReport(TypedDict):
    """The noise of one plane, in the image's units; `docs/result-format.md` describes the keys."""

    plane: list[int]
    law: str
    values: list[float]
    levels: list[float]
    gain: NotRequired[float]
    correlation: list[float]
    z_correlation: NotRequired[float]
    position_factors: list[float]
    steps: list[float] | None
    spike_rate: float
    findings: NotRequired[list[Finding]]


def report(plane: tuple[int, ...], model: NoiseModel) -> NoiseReport:
    curve, values = model.level, np.array(model.values)
    if model.reference_level:
        law = "given per pixel"
    elif curve.is_flat:
        law = "constant"
    elif curve.quadratic:
        law = "quadratic"
    else:
        law = "linear variance" if curve.square_root else "linear"
    lowest, highest, _ = model.variation or (1, 1, 0)
    found = NoiseReport(
        plane=list(plane),
        law=law,
        values=_rounded(*values, digits=6),
        levels=_rounded(*curve.at(values) * highest),
        correlation=[round(each, 2) for each in model.neighbour_correlation()],
        position_factors=_rounded(lowest / highest, 1),
        steps=_rounded(*model.step.at(values)) if model.step else None,
        spike_rate=_rounded(model.spikes.rate if model.spikes else 0, digits=2)[0],
    )
    if model.findings:
        found["findings"] = list(model.findings)
    if model.z_correlation:
        found["z_correlation"] = round(model.z_correlation[0], 2)
    if law == "linear variance":
        (found["gain"],) = _rounded(curve.scale**2 * curve.linear / curve.span * highest**2)
    return found


def _rounded(*numbers: float, digits: int = 3) -> list[float]:
    return [float(f"{each:.{digits}g}") for each in numbers]


def as_sentence(found: NoiseReport) -> str:
    pairs = zip(found["levels"], found["values"], strict=True)
    at_values = ", ".join(f"{level:g} at {value:.4g}" for level, value in pairs)
    flat_laws = {"constant": "level {:g}", "given per pixel": "level given per pixel, median {:g}"}
    law = flat_laws.get(found["law"])
    parts = [law.format(found["levels"][1]) if law else f"level {at_values}"]
    if "gain" in found:
        parts[0] += f" (as from photons, with gain {found['gain']:g})"
    if (lowest := found["position_factors"][0]) < 1:
        parts.append(f"down to {lowest:g} of that in places")
    rows, columns = found["correlation"]
    parts.append(
        f"correlation {rows:g} down and {columns:g} across" if rows or columns else "white"
    )
    if "z_correlation" in found:
        parts.append(f"correlation {found['z_correlation']:g} between planes")
    if steps := found["steps"]:
        parts.append(
            f"rounded to {steps[0]:g}" + (f" up to {steps[2]:g}" if steps[2] != steps[0] else "")
        )
    if found["spike_rate"] >= 0.001:
        parts.append(f"{found['spike_rate']:.1%} spikes")
    parts += found.get("findings", ())
    plane = found["plane"]
    where = f"plane {plane[0] if len(plane) == 1 else tuple(plane)}: " if plane else ""
    return where + "; ".join(parts)
