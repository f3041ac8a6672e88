"""How much memory a job takes, and the largest tiles that keep it within a limit."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import psutil
from dask.utils import format_bytes, parse_bytes

from facetflow.errors import InputError
from facetflow.io.source import TILE_SIDE, Pixels, default_tile
from facetflow.jobs.fusion import cumulative_halos, on_result_grid
from facetflow.jobs.pipelines import Step
from facetflow.raster import boxes
from facetflow.raster.boxes import Box
from facetflow.tiling.batches import Tiling

PROCESS_BYTES = 450 * 2**20  # Python with its libraries, and numba while it compiles.
SLACK = 1.25  # For the gaps that freed arrays leave in the heap.
WORKER_SHARE = 0.8  # Of its limit, at which a Dask worker pauses.
SMALLEST_SIDE, LARGEST_SIDE = 64, 8192


def read_limit(memory: int | str | None) -> int | None:
    """Return a limit such as "2GB" in bytes."""
    try:
        limit = None if memory is None else parse_bytes(memory)
    except (ValueError, AttributeError):
        limit = 0
    if limit is not None and limit <= 0:
        raise InputError(f"memory must be a size such as 2GB or 1500MiB, not {memory!r}")
    return limit


def machine_limit() -> int:
    """Return the share of this machine's memory, or its container's, that a job may plan for."""
    from distributed.system import MEMORY_LIMIT

    return int(WORKER_SHARE * min(MEMORY_LIMIT, psutil.virtual_memory().total))


@dataclass(frozen=True)
class Budget:
    """The memory of one process that runs several tasks of a job at once."""

    steps: Sequence[Step]
    pixels: Pixels
    tasks: int

    def peak(self, tiling: Tiling) -> int:
        return PROCESS_BYTES + self.tasks * self.task_bytes(tiling)

    def task_bytes(self, tiling: Tiling) -> int:
        halo, (*_, height, width) = tiling.halo, tiling.shape
        *_, rows, columns = tiling.tile
        cell = [min(each, size) for each, size in zip(tiling.cell, tiling.shape, strict=True)]
        planes = math.prod(cell[:-2])

        # The walk keeps a row of cells and the rim of the row before. A read takes the stored
        # numbers, their mask and their values, and one chunk both compressed and decoded.
        rim = 2 * halo if 4 * halo <= cell[-2] else 2 * halo + cell[-2]
        across = min(width, tiling.widest * columns + 2 * halo + 2 * cell[-1])
        kept = planes * min(height, cell[-2] + rim) * across
        reading = 2.5 * math.prod(cell) + 2 * math.prod(tiling.stored)

        # Each step holds its outputs to the end, and its working copies only while it runs.
        held = min(height, rows + 2 * halo), min(width, columns + 2 * halo)
        outputs = working = 0.0
        for step, (_, zoom) in zip(self.steps, cumulative_halos(self.steps), strict=True):
            shape = [size * zoom // step.operation.zoom for size in held]
            working = max(working, outputs + step.operation.working_values(*shape))
            outputs += len(step.operation.wanted) * math.prod(step.operation.result_shape(shape))
        tile = boxes.size_of(on_result_grid(self.steps, boxes.whole(tiling.tile)))
        stacked = tile * sum(len(step.written) for step in self.steps) * (planes > 1)
        computing = stacked + max(working, outputs + 3 * tile)  # A write copies and compresses.
        values = kept + planes * math.prod(held) + max(reading, computing)
        solving = max(step.operation.survey_bytes() for step in self.steps)
        return max(int(SLACK * values * self.pixels.dtype.itemsize), solving)

    def fit(
        self, crop: Box, limit: int, workers: int, tile: tuple[int, ...] | None, chunk: int
    ) -> Tiling:
        """Return the best tiling that fits, with this tile if one is given, or refuse the job.

        The sides of a tile are multiples of `chunk`.
        """
        halo = max(halo for halo, _ in cumulative_halos(self.steps))
        least = math.inf
        for shape in [tile] if tile else self._tiles(boxes.shape_of(crop), halo, workers):
            shape = tuple(map(min, shape, boxes.shape_of(crop)))
            shape = (*shape[:-2], *(-(-size // chunk) * chunk for size in shape[-2:]))
            roomy = Tiling(self.pixels.shape, shape, self.pixels.chunks, halo, crop)
            for tiling in (roomy, replace(roomy, most_across=4), replace(roomy, most_across=1)):
                if self.peak(tiling) <= limit:
                    return tiling
                least = min(least, self.peak(tiling))
        remedies = ["smaller tiles"] * bool(tile) + ["fewer workers"] * (self.tasks > 1)
        raise InputError(
            f"this job needs {format_bytes(least)} with {self.tasks} at work in a process, and "
            f"has {format_bytes(limit)}; use {' or '.join([*remedies, 'more memory'])}"
        )

    def _tiles(self, shape: Sequence[int], halo: int, workers: int) -> Iterator[tuple[int, ...]]:
        """Yield tiles from the best down. They are made of stored chunks, where those are handy."""
        zoom = cumulative_halos(self.steps)[-1][1]
        side = TILE_SIDE >> int(math.log2(zoom))
        while side < min(8 * halo, LARGEST_SIDE // zoom):
            side *= 2
        while side > max(512, 8 * halo) and math.prod(shape) < 2 * workers * side**2:
            side //= 2
        whole_planes = any(step.operation.whole_planes for step in self.steps)
        while side >= SMALLEST_SIDE:
            *planes, rows, columns = default_tile(shape, self.pixels.chunks, side)
            rows *= max(1, side // 8 // rows)
            plane = (size if size <= 2 * side else side for size in (rows, columns))
            yield (*[1] * len(planes), *shape[-2:]) if whole_planes else (*planes, *plane)
            side //= 2
