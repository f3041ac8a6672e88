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
from facetflow.kernels.denoise.plane import NoisyPlane, Settings, add_estimates, frame_size
from facetflow.kernels.denoise.volume_parameters import Runs, VolumeRound
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.noise.volume_estimation import z_variances
from facetflow.kernels.simd.frames import aligned

Numbered: TypeAlias = tuple[int, NoisyPlane]  # With the plane's index in the whole volume.


def working_values(shape: tuple[int, ...], rounds: Sequence[VolumeRound], outputs: int) -> float:
    """Return the most floats that `denoise_volume` holds for a piece of this shape."""
    depth, rows, columns = shape
    # A held plane has six frames, two more for a level that varies and for terraces, and masks.
    held = min(depth, sum(each.halo + 1 for each in rounds)) * (7.6 + outputs)
    run = 4 * min(depth, max(each.runs.depth for each in rounds)) + 3
    return (held + run) * frame_size(rows, columns) + outputs * depth * rows * columns


def denoise_volume(
    volume: Plane,
    corner: tuple[int, int, int],
    wanted: range,
    models: Sequence[NoiseModel],
    settings: Settings,
    rounds: Sequence[VolumeRound],
    given_levels: Plane | None = None,
) -> dict[str, Plane]:
    """Clean a piece of a volume, whose first voxel is at `corner` of the whole.

    `models` has one for each plane of the whole volume, and `wanted` counts planes in the whole
    too. The other planes of the results are undefined.
    """
    first, depth = corner[0], len(models)
    needed = [wanted]  # What each round must yield, and before them what the first one reads.
    for each in reversed(rounds):
        runs = [run for kind in each.kinds for run in _runs_through(needed[0], kind, depth)]
        needed.insert(0, range(min(run[0] for run in runs), max(run.stop for run in runs)))

    def screened(z: int) -> Numbered:
        given = None if given_levels is None else given_levels[z - first]
        return z, NoisyPlane(volume[z - first], models[z], settings, given)

    planes: Iterator[Numbered] = map(screened, needed[0])
    for each, yielded in zip(rounds, needed[1:], strict=True):
        planes = _run_round(planes, each, yielded, depth, corner[1:])
    results = {name: np.empty(volume.shape, volume.dtype) for name in settings.outputs}
    for z, plane in planes:
        outputs = plane.results()
        for name, values in results.items():
            values[z - first] = outputs[name]
    return results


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
    corner: tuple[int, int],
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
        held[z] = plane, plane.start_round()
        for kind, runs in zip(estimators.kinds, by_end, strict=True):
            if run := runs.get(z):
                model = held[run[len(run) // 2]][0].model
                add_run([held[k][1] for k in run], kind, model, corner)
        yield from release(z - estimators.halo + 1)
    yield from release(depth)


def add_run(run: Sequence[Frames], kind: Runs, model: NoiseModel, corner: tuple[int, int]) -> None:
    """Add the estimates of one run to the frames of its planes."""
    if len(run) == 1:
        add_estimates(run[0], kind.mean, model.spectrum, corner)
        return
    like, unit = run[0], max(each.typical_level for each in run)
    values = z_transform.analyse([each.values for each in run])
    is_piloted = like.guide is not like.values
    guides = z_transform.analyse([each.guide for each in run]) if is_piloted else values
    level, data_weight = z_transform.pool(run, values[0], unit)
    corrections, weights = (aligned(values.shape, values.dtype, 0) for _ in range(2))
    for k, variance in enumerate(z_variances(model, len(run))):
        own = values[k]
        own_level = level if variance == 1 else level * level.dtype.type(np.sqrt(variance))
        guide = guides[k] if is_piloted else own
        frames = Frames(
            own, data_weight, guide, own_level, corrections[k], weights[k], like.width, unit
        )
        estimators = Round((), kind.details) if k else kind.mean
        add_estimates(frames, estimators, model.spectrum, corner, keep_plane=k == 0)
    z_transform.add_back(corrections, weights, run, kind, unit)
