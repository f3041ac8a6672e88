"""Denoise a volume: as a plane, but with transforms that go through runs of planes.

A 3-D block transform is one along z, followed by a 2-D one of each plane of its coefficients. So
the planes of a run are transformed along z, the estimators of a plane work on each result, and
their corrections are transformed back. Runs and single planes are averaged by their squared
precision, so a plane that is unlike its neighbours is cleaned by itself.

Planes stream through the rounds, and only those of the current runs are held as frames.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.denoise import z_transform
from facetflow.kernels.denoise.accumulation import Frames
from facetflow.kernels.denoise.parameters import Round
from facetflow.kernels.denoise.plane import NoisyPlane, Planes, add_estimates, frame_size
from facetflow.kernels.denoise.volume_parameters import Runs, VolumeRound
from facetflow.kernels.noise.blocks import basis
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.noise.volume_estimation import z_variances
from facetflow.kernels.simd.frames import aligned

MOST_MISSING = 0.3  # The share of a run's planes that may lack a pixel.
Numbered: TypeAlias = tuple[int, NoisyPlane]  # With the plane's index in the whole volume.


def working_values(shape: tuple[int, ...], rounds: Sequence[VolumeRound], outputs: int) -> float:
    """Return the most floats that `denoise_volume` holds for a piece of this shape."""
    depth, rows, columns = shape
    # A held plane has six frames, two more for a level that varies and for terraces, and masks.
    held = min(depth, sum(each.halo + 1 for each in rounds)) * (7.6 + outputs)
    run = 4 * min(depth, max(each.runs.depth for each in rounds)) + 3
    return (held + run) * frame_size(rows, columns)


def denoise_volume(
    planes: Planes, wanted: range, depth: int, rounds: Sequence[VolumeRound]
) -> Iterator[tuple[int, dict[str, Plane]]]:
    """Yield the wanted planes of a volume of this depth, cleaned, with their indices."""
    needed = [wanted]  # What each round must yield, and before them what the first one reads.
    for each in reversed(rounds):
        runs = [run for kind in each.kinds for run in _runs_through(needed[0], kind, depth)]
        needed.insert(0, range(min(run[0] for run in runs), max(run.stop for run in runs)))
    stream: Iterator[Numbered] = ((z, planes(z)) for z in needed[0])
    for number, each in enumerate(rounds):
        later_halo = sum(later.plane_halo for later in rounds[number + 1 :])
        stream = _run_round(stream, each, needed[number + 1], depth, later_halo)
    return ((z, plane.results()) for z, plane in stream)


def _runs_through(planes: range, kind: Runs, depth: int) -> list[range]:
    """Return the runs that hold any of these planes, in a volume of this depth.

    They start at multiples of the stride, and the last one ends with the volume.
    """
    length = min(kind.depth, depth)
    if length == 1 < kind.depth:
        return []
    last = depth - length
    starts = range(max(planes.start - length + 1, 0), min(planes.stop, last + 1))
    return [range(z, z + length) for z in starts if z % kind.stride == 0 or z == last]


def _run_round(
    planes: Iterable[Numbered],
    estimators: VolumeRound,
    wanted: range,
    depth: int,
    later_halo: int,
) -> Iterator[Numbered]:
    """Yield each wanted plane as soon as all the runs through it have added their estimates."""
    by_end = [{r[-1]: r for r in _runs_through(wanted, kind, depth)} for kind in estimators.kinds]
    held: dict[int, tuple[NoisyPlane, Frames]] = {}

    def release(before: int) -> Iterator[Numbered]:
        for z in [z for z in held if z < before]:
            plane, frames = held.pop(z)
            if z in wanted:
                plane.finish_round(frames)
                del frames
                yield z, plane

    for z, plane in planes:
        held[z] = plane, plane.start_round(later_halo)
        for kind, runs in zip(estimators.kinds, by_end, strict=True):
            if run := runs.get(z):
                model = held[run[len(run) // 2]][0].model
                add_run([held[k][1] for k in run], kind, model, plane.corner)
        yield from release(z - estimators.halo + 1)
    yield from release(depth)


def add_run(run: Sequence[Frames], kind: Runs, model: NoiseModel, corner: tuple[int, int]) -> None:
    """Add the estimates of one run to the frames of its planes."""
    if len(run) == 1:
        add_estimates(run[0], kind.mean, model.spectrum, corner)
        return
    depth, unit = len(run), max(each.typical_level for each in run)
    values, guides = z_transform.analyse_run(run, basis(depth), int(MOST_MISSING * depth))
    level, data_weight = z_transform.pool(run, basis(depth)[0], values[0], unit)
    corrections, weights = (aligned(values.shape, values.dtype, 0) for _ in range(2))
    for k, variance in enumerate(z_variances(model, depth)):
        own = values[k]
        frames = run[0]._replace(
            values=own,
            data_weight=data_weight,
            guide=own if guides is values else guides[k],
            level=level if variance == 1 else level * level.dtype.type(np.sqrt(variance)),
            corrections=corrections[k],
            weights=weights[k],
            typical_level=unit,
        )
        estimators = Round((), kind.details) if k else kind.mean
        add_estimates(frames, estimators, model.spectrum, corner, keep_plane=k == 0)
    taper = np.sin(np.pi * (np.arange(depth) + 0.5) / depth) ** kind.taper
    shares = kind.weight * kind.stride * taper / taper.sum()
    z_transform.add_back(corrections, weights, run, basis(depth), shares, unit)
