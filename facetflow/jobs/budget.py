"""How much memory a job takes, and the largest tiles that keep it within a limit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import psutil
from dask.utils import format_bytes

from facetflow.errors import InputError
from facetflow.io.chunking import TILE_SIDE, default_tile
from facetflow.io.pixels import Pixels
from facetflow.jobs import geometry
from facetflow.jobs.pipelines import Step
from facetflow.operations.binding import rasters_read_by_tile
from facetflow.operations.masking import MASK_OPTION
from facetflow.raster import boxes
from facetflow.raster.aligned_raster import AlignedRaster
from facetflow.raster.boxes import Box, Shape, round_up
from facetflow.tiling.batches import Tiling, read_size

PROCESS_BYTES = 450 * 2**20  # Python with its libraries, and numba while it compiles.
SLACK = 1.25  # For the gaps that freed arrays leave in the heap.
WORKER_SHARE = 0.8  # Of its limit, at which a Dask worker pauses.
SMALLEST_SIDE, LARGEST_SIDE = 64, 8192
HALOS_PER_TILE = 8  # A tile should be this many halos long, or the halos cost too much.


def machine_limit() -> int:
    """Return the share of this machine's memory, or its container's, that a job may plan for."""
    from distributed.system import MEMORY_LIMIT

    return int(WORKER_SHARE * min(MEMORY_LIMIT, psutil.virtual_memory().total))


@dataclass(frozen=True)
class _Reading:
    """How many values it takes to read an array for a batch of tiles."""

    window: int  # One tile with its halo.
    cached: int  # A row of cells, and the strip of the row before that the halos still need.
    decoding: float  # At most, while one cell is read.

    @classmethod
    def of(cls, tiling: Tiling, tiles_across: int) -> "_Reading":
        shape, halo = tiling.shape, boxes.padded(tiling.halo, len(tiling.shape), 0)
        window = [min(n, t + 2 * h) for n, t, h in zip(shape, tiling.tile, halo, strict=True)]
        batch_width = tiles_across * tiling.tile[-1] + 2 * halo[-1]
        *depths, height, width = map(min, read_size(tiling.tile, tiling.chunks), shape)
        width = min(width, batch_width)  # What lies outside the batch is not kept.
        depths = list(map(min, depths, window))
        planes = math.prod(min(n, d + 2 * h) for n, d, h in zip(shape, depths, halo, strict=False))
        strip = 2 * halo[-2] if 4 * halo[-2] <= height else 2 * halo[-2] + height
        cached = planes * min(shape[-2], height + strip) * min(shape[-1], batch_width + 2 * width)
        # The stored numbers, their mask and their values, and one chunk compressed and decoded.
        decoding = 2.5 * math.prod(depths) * height * width + 2 * math.prod(tiling.chunks)
        return cls(math.prod(window), cached, decoding)


@dataclass(frozen=True)
class Budget:
    """The memory of one process that runs several tasks of a job at once."""

    steps: Sequence[Step]
    pixels: Pixels
    rasters: Sequence[Mapping[str, AlignedRaster]]  # Each step's raster options.
    tasks: int

    def peak(self, tiling: Tiling) -> int:
        return PROCESS_BYTES + self.tasks * self.task_bytes(tiling)

    def task_bytes(self, tiling: Tiling) -> int:
        """Return the peak of one task, whether it computes tiles or prepares a step."""
        itemsize, image = self.pixels.dtype.itemsize, _Reading.of(tiling, tiling.tiles_across)
        held, decoding = itemsize * (image.window + image.cached), itemsize * image.decoding
        preparing = 0.0
        for number, step in enumerate(self.steps):
            raster_chunks = 0
            for name, raster in self.rasters[number].items():
                widest = max(raster.dtype.itemsize, raster.stored.dtype.itemsize)
                raster_chunks += 2 * widest * math.prod(raster.stored_chunks) + raster.working_bytes
                if name in rasters_read_by_tile(step.operation):
                    reading = _Reading.of(
                        self._on_grid(tiling, number, raster), tiling.tiles_across
                    )
                    held += raster.dtype.itemsize * (reading.window + reading.cached)
                    decoding = max(decoding, widest * reading.decoding + raster.working_bytes)
            preparing = max(preparing, step.operation.prepare_bytes() + SLACK * raster_chunks)
        computing = itemsize * self._computing_values(tiling)
        return int(max(SLACK * (held + max(decoding, computing)), preparing))

    def _on_grid(self, tiling: Tiling, step_number: int, raster: AlignedRaster) -> Tiling:
        """Return the job's tiling as it falls on a raster option of one step."""
        zoom, earlier = geometry.input_zooms(self.steps)[step_number], self.steps[:step_number]
        tile = boxes.shape_of(geometry.result_box(earlier, boxes.whole(tiling.tile)))
        halo = boxes.shape_of(boxes.zoomed(boxes.whole(tiling.halo), zoom))
        return Tiling(raster.shape, tile, raster.chunks, halo, boxes.whole(raster.shape))

    def _computing_values(self, tiling: Tiling) -> float:
        """Return the most floats held while a tile is computed and written, its input aside."""
        ndim = len(tiling.halo)
        sizes = zip(tiling.shape[-ndim:], tiling.tile[-ndim:], tiling.halo, strict=True)
        *depths, rows, columns = (min(size, tile + 2 * halo) for size, tile, halo in sizes)
        # Each step holds its outputs to the end, and its working copies only while it runs.
        outputs = working = 0.0
        zooms = geometry.input_zooms(self.steps)
        for step, rasters, zoom in zip(self.steps, self.rasters, zooms, strict=True):
            operation, shape = step.operation, (rows * zoom, columns * zoom)
            own = len(operation.wanted) * math.prod(operation.result_shape(shape))
            # A mask takes a second set of outputs, into which the computed ones are merged.
            extra = own if MASK_OPTION in rasters else 0
            working = max(working, outputs + operation.working_values(*shape) + extra)
            outputs += own
        tile = boxes.size_of(geometry.result_box(self.steps, boxes.whole(tiling.tile)))
        has_several_blocks = math.prod(tiling.tile[:-ndim]) > 1
        stacked = tile * sum(len(step.written) for step in self.steps) if has_several_blocks else 0
        writing = 3 * tile  # A copy, and its compressed form.
        return stacked + max(math.prod(depths) * working, math.prod(depths) * outputs + writing)

    def best_tiling(
        self, region: Box, limit: int, workers: int, tile: Shape | None, multiple_of: int
    ) -> Tiling:
        """Return a tiling that fits `limit`, with `tile` or else the largest tiles; or raise.

        The sides of a tile in the plane are rounded up to multiples of `multiple_of`.
        """
        halo = geometry.widest_halo(geometry.cumulative_halos(self.steps))
        shape, least = boxes.shape_of(region), math.inf
        for candidate in [tile] if tile else self._candidate_tiles(shape, workers):
            *leading, rows, columns = map(min, candidate, shape)
            sizes = (*leading, round_up(rows, multiple_of), round_up(columns, multiple_of))
            wide = Tiling(self.pixels.shape, sizes, self.pixels.chunks, halo, region)
            for tiling in (
                wide,
                replace(wide, max_tiles_across=4),
                replace(wide, max_tiles_across=1),
            ):
                if self.peak(tiling) <= limit:
                    return tiling
                least = min(least, self.peak(tiling))
        remedies = {"smaller tiles": tile, "fewer workers": self.tasks > 1, "more memory": True}
        tasks = f"{self.tasks} tasks at once" if self.tasks > 1 else "a task"
        raise InputError(
            f"this job needs {format_bytes(least)} to run {tasks} in one process, and "
            f"has {format_bytes(limit)}; use {' or '.join(k for k, v in remedies.items() if v)}"
        )

    def _candidate_tiles(self, shape: Shape, workers: int) -> Iterator[Shape]:
        """Yield tiles from the best to the smallest. They are whole stored chunks if those suit."""
        zoom = math.prod(step.operation.zoom for step in self.steps)
        usual = [step.operation.usual_halos for step in self.steps]
        halo = geometry.widest_halo(geometry.cumulative_halos(self.steps, usual))
        # Along a leading axis that has a halo, a tile is deep enough to be worth it.
        margins = zip(boxes.padded(halo, len(shape), 0), self.pixels.chunks, shape, strict=True)
        depths = [min(n, round_up(HALOS_PER_TILE * h, c)) if h else 1 for h, c, n in margins][:-2]
        unit = (*map(max, depths, self.pixels.chunks), *self.pixels.chunks[-2:])
        # A deep tile is narrower by this factor, so that it holds no more than a flat one.
        thinning = math.sqrt(math.prod(depths))
        shortest = HALOS_PER_TILE * max(halo[-2:])
        side = max(int((TILE_SIDE >> int(math.log2(zoom))) / thinning), SMALLEST_SIDE)
        while side < min(shortest, LARGEST_SIDE // zoom):
            side *= 2
        while side > max(512, shortest) and math.prod(shape) < 2 * workers * (side * thinning) ** 2:
            side //= 2  # A small image still gives every worker two tiles.
        whole_planes = any(step.operation.whole_planes for step in self.steps)
        while side >= SMALLEST_SIDE:
            *leading, rows, columns = default_tile(shape, unit, int(side * thinning))
            rows *= max(1, side // 8 // rows)  # Long strips would make tiles a few rows high.
            plane = (size if size <= 2 * side else side for size in (rows, columns))
            yield (*[1] * len(leading), *shape[-2:]) if whole_planes else (*leading, *plane)
            side //= 2
