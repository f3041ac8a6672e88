"""Find which colours or bands are related, their principal components, and the noise in those."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.sparse import csgraph

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.curve_fitting import CONSTANT
from facetflow.kernels.noise.measurement import measure_noise
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.noise.sample import FAR_OUT

DETAIL_SCALES = 1.0, 3.0  # Bands are compared in the difference of these blurs, in pixels.
# Bands whose detail correlates less are cleaned apart, so that none leaves a ghost in another.
RELATED = 0.5
STRONG_DETAIL = 3.0  # In noise levels. Stronger detail counts no more, so that spikes do not lead.
LEAST_PIXELS = 200
LEAST_FACTOR = 0.01


class ComponentNoise(NamedTuple):
    factor: float = 1.0  # On the level that independent noise in the bands would give.
    spectrum: Plane | None = None


class Components(NamedTuple):
    """A group of related bands."""

    bands: tuple[int, ...]
    matrix: (
        Plane  # Orthonormal; a row takes the bands, each over its typical level, to a component.
    )
    noises: tuple[ComponentNoise, ...]


def find_components(
    samples: Sequence[tuple[Plane, Sequence[NoiseModel]]], first_band: int, is_white: bool
) -> list[Components]:
    """Group the bands in samples of the shape (places, bands, rows, columns), each with its models.

    A camera makes each colour from the others too, so the components' noise is measured anew. If
    the user has said that it `is_white`, only its division among the components is.
    """
    parts = [list(map(_in_levels, each.swapaxes(0, 1), models)) for each, models in samples]
    bands, levels = np.concatenate(parts, axis=2).swapaxes(0, 1)
    detail = _blurred(bands, DETAIL_SCALES[0]) - _blurred(bands, DETAIL_SCALES[1])
    detail = detail[..., ::2, ::2].reshape(len(bands), -1)
    present = np.isfinite(detail).astype(float)
    detail = np.nan_to_num(detail)
    bounded = np.tanh(detail / STRONG_DETAIL)
    energies = bounded**2 @ present.T
    correlation = abs(bounded @ bounded.T) / np.sqrt(energies * energies.T + 1e-30)
    related = (correlation > RELATED) & (present @ present.T >= LEAST_PIXELS)
    count, labels = csgraph.connected_components(related)

    groups = []
    for chosen in (np.flatnonzero(labels == label) for label in range(count)):
        own = detail[chosen] / np.hypot(STRONG_DETAIL, np.linalg.norm(detail[chosen], axis=0))
        matrix = np.linalg.eigh(own @ own.T).eigenvectors.T[::-1]
        noises = [ComponentNoise()] * len(chosen)
        if len(chosen) > 1:
            noises = _component_noises(bands[chosen], levels[chosen], matrix, is_white)
        groups.append(Components(tuple((first_band + chosen).tolist()), matrix, tuple(noises)))
    return groups


def _in_levels(patches: Plane, model: NoiseModel) -> tuple[Plane, Plane]:
    """Return a band and its level at each pixel, both over its typical level.

    A band that is not to be filtered counts as missing.
    """
    median, unit = model.values[1], model.typical_level
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = ((patches.astype(float) - median) / unit).clip(-FAR_OUT, FAR_OUT)
    scaled[~(np.isfinite(patches) & model.is_filtered)] = np.nan
    return scaled, model.level.at(median + unit * _blurred(scaled, 2)) / unit


def _blurred(bands: Plane, sigma: float) -> Plane:
    present = np.isfinite(bands)
    total, weight = (
        ndimage.gaussian_filter(each, sigma, axes=(-2, -1), truncate=2.5)
        for each in (np.where(present, bands, 0), 1.0 * present)
    )
    return total / np.where(present, weight, np.nan)


def _component_noises(
    bands: Plane, levels: Plane, matrix: Plane, is_white: bool
) -> list[ComponentNoise]:
    """Measure each component over the level that its bands' curves give it."""
    variances = np.tensordot(matrix**2, levels**2, 1)
    noises = []
    for component, variance in zip(np.tensordot(matrix, bands, 1), variances, strict=True):
        offsets = np.nansum(component, (1, 2)) / np.isfinite(component).sum((1, 2)).clip(1)
        evened = (component - offsets[:, None, None]) / np.sqrt(variance)
        found = measure_noise(evened.astype(np.float32), LEAST_FACTOR, CONSTANT, is_white)
        noises.append(ComponentNoise(found.level.scale, found.spectrum))
    total = np.sqrt(np.mean([each.factor**2 for each in noises])) if is_white else 1
    return [each._replace(factor=float(each.factor / total)) for each in noises]
