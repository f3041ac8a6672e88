"""Denoise colours or bands together: their principal components are cleaned as planes.

What the bands share gathers in the first component, where it stands further above the noise. The
others hold little but noise, and are smoothed hard. So no edge gets a fringe of another hue.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.denoise import z_transform
from facetflow.kernels.denoise.accumulation import Frames
from facetflow.kernels.denoise.parameters import EFFORTS, Round
from facetflow.kernels.denoise.plane import Planes, add_estimates, denoise_plane, frame_size
from facetflow.kernels.denoise.volume_parameters import DEEPEST_RUN
from facetflow.kernels.noise.band_estimation import Components
from facetflow.kernels.simd.frames import aligned

# Where another band is missing, a band's own estimates serve. Elsewhere they do not count.
ALONE = EFFORTS["fast"].rounds
TOGETHER_WEIGHT = 1e6


def working_values(shape: tuple[int, ...], outputs: int) -> float:
    """Return the most floats that `denoise_bands` holds for a piece of this shape."""
    depth, rows, columns = shape
    return (min(depth, DEEPEST_RUN) * (11.6 + outputs) + 3) * frame_size(rows, columns)


def denoise_bands(
    planes: Planes, groups: Iterable[Components], rounds: Sequence[Round]
) -> Iterator[tuple[int, dict[str, Plane]]]:
    """Yield the bands of these groups, cleaned, with their indices."""
    for group in groups:
        bands = [planes(band) for band in group.bands]
        if len(bands) == 1:
            yield group.bands[0], denoise_plane(bands[0], rounds)
            continue
        for number, (estimators, alone) in enumerate(zip(rounds, ALONE, strict=True)):
            later_halo = sum(later.halo for later in rounds[number + 1 :])
            run = [band.start_round(later_halo) for band in bands]
            _add_components(run, group, estimators, bands[0].corner)
            for band, frames in zip(bands, run, strict=True):
                add_estimates(frames, alone, band.model.spectrum, band.corner)
                band.finish_round(frames)
            del run, frames
        yield from ((index, bands.pop(0).results()) for index in group.bands)


def _add_components(
    run: Sequence[Frames], group: Components, estimators: Round, corner: tuple[int, int]
) -> None:
    """Add the estimates of the components to the frames of the bands."""
    unit = run[0].typical_level
    matrix = group.matrix * [unit / each.typical_level for each in run]
    values, guides = z_transform.analyse_run(run, matrix)
    corrections, weights = (aligned(values.shape, values.dtype, 0) for _ in range(2))
    for k, (factor, spectrum) in enumerate(group.noises):
        own = values[k]
        level, data_weight = z_transform.pool(run, factor * matrix[k], own, unit)
        frames = run[0]._replace(
            values=own,
            data_weight=data_weight,
            guide=own if guides is values else guides[k],
            level=level,
            corrections=corrections[k],
            weights=weights[k],
        )
        add_estimates(frames, estimators, spectrum, corner)
    shares = np.full(len(run), TOGETHER_WEIGHT)
    z_transform.add_back(corrections, weights, run, matrix, shares, unit)
