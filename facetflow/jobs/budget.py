"""How much memory a job takes, and the largest tiles that keep it within a limit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from facetflow.errors import InputError
from facetflow.io.chunking import TILE_SIDE, default_tile
from facetflow.io.pixels import Pixels
from facetflow.jobs import geometry
from facetflow.jobs.pipelines import Step
from facetflow.jobs.volume_tiles import ranked_tiles
from facetflow.operations.binding import rasters_read_by_tile
from facetflow.operations.masking import MASK_OPTION
from facetflow.raster import boxes
from facetflow.raster.aligned_raster import AlignedRaster
from facetflow.raster.boxes import Box, Shape, round_up
from facetflow.tiling import sampling
from facetflow.tiling.batches import Tiling, read_size
from facetflow.tiling.machine import usable_memory
from facetflow.tiling.sections import MOST_BYTES
from facetflow.tiling.write_behind import WAITING_BYTES

PROCESS_BYTES = 450 * 2**20  # Python with its libraries, and numba while it compiles.
CLIENT_ROOM = 32 * 2**20  # Of that, what is left for the client's tables.
SLACK = 1.25  # For the gaps that freed arrays leave in the heap.
WORKER_SHARE = 0.8  # Of its limit, at which a Dask worker pauses.
SMALLEST_SIDE, LARGEST_SIDE = 64, 8192
# On the client: marks and checksums, and for what is stored, entries of the manifest and results.
BYTES_PER_OBJECT, BYTES_PER_STORED_OBJECT, BYTES_PER_CELL, BYTES_PER_STORED_CELL = 12, 100, 12, 50
READ_AHEAD_BYTES = 2**27  # For each task. Large reads hide a delay by themselves.
LITTLE_WASTE = 1.25  # Of decoding and of the workers' time, that slabs of planes may bring.
HALOS_PER_TILE = 8  # A tile should be this many halos long, or the halos cost too much.


def default_limit(own_limit: int | None) -> int:
    """Return the share of a worker's memory, or else of this machine's, that a job may plan for."""
    return int(WORKER_SHARE * (own_limit or usable_memory()))


@dataclass(frozen=True)
class _Reading:
    """How many values it takes to read an array for a batch of tiles."""

    window: int  # One tile with its halo.
    cached: int  # A row of cells, and the strip of the row before that the halos still need.
    decoding: float  # At most, while one cell is read.

    @classmethod
    def of(cls, tiling: Tiling, batches: Tiling) -> "_Reading":
        """`tiling` is on the array's grid, and `batches` is the job's own."""
        shape, halo = tiling.shape, boxes.padded(tiling.halo, len(tiling.shape), 0)
        window = [min(n, t + 2 * h) for n, t, h in zip(shape, tiling.tile, halo, strict=True)]
        batch_width = batches.tiles_across * tiling.tile[-1] + 2 * halo[-1]
        cell = read_size(tiling.tile, tiling.chunks, tiling.halo)
        *depths, height, width = map(min, cell, shape)
        width = min(width, batch_width)  # What lies outside the batch is not kept.
        if is_volume := len(tiling.halo) > 2:
            height = min(height, batches.tiles_down * tiling.tile[-2] + 2 * halo[-2])
        depths = list(map(min, depths, window))
        planes = math.prod(window[:-2] if is_volume else depths)
        strip = 2 * halo[-2] if 4 * halo[-2] <= height else 2 * halo[-2] + height
        cached = planes * min(shape[-2], height + strip) * min(shape[-1], batch_width + 2 * width)
        if is_volume and batches.tiles_across == batches.tiles_down == 1:
            cached = 0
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
    workers: int  # The tasks of all processes.
    limit: int  # In bytes.
    share: float = 1.0  # Of the image, the part that may hold data.
    is_remote: bool = False  # Whether the client is another process.
    reads_at_once: int = 0  # That the sources' storage is best given; 0 for a disk.
    writes_at_once: int = 0

    def peak(self, tiling: Tiling) -> int:
        own = 0 if self.is_remote else max(self.client_bytes(tiling) - CLIENT_ROOM, 0)
        return PROCESS_BYTES + own + self.tasks * self.task_bytes(tiling)

    def client_bytes(self, tiling: Tiling) -> int:
        """Return what the client holds for all tiles, or before that for all cells."""
        outputs = sum(len(step.written) for step in self.steps)
        tiles = math.prod(boxes.cell_counts(boxes.shape_of(tiling.region), tiling.tile))
        held = outputs * tiles * (BYTES_PER_OBJECT + BYTES_PER_STORED_OBJECT * self.share)
        if any(step.operation.spans_image for step in self.steps):
            from facetflow.outofcore.cells import cell_counts  # It imports SciPy.

            cells = math.prod(cell_counts(tiling.shape)) * geometry.zoom(self.steps) ** 2
            held = max(held, cells * (BYTES_PER_CELL + BYTES_PER_STORED_CELL * self.share))
        return int(held)

    def task_bytes(self, tiling: Tiling) -> int:
        """Return the peak of one task, whether it computes tiles or prepares a step."""
        slab = replace(tiling, tile=tiling.deepened(tiling.slab))
        itemsize, image = self.pixels.dtype.itemsize, _Reading.of(slab, slab)
        held, decoding = itemsize * (image.window + image.cached), itemsize * image.decoding
        preparing, one_read = 0.0, self._read_bytes(slab)
        for number, step in enumerate(self.steps):
            raster_chunks = 0
            for name, raster in self.rasters[number].items():
                widest = max(raster.dtype.itemsize, raster.stored.dtype.itemsize)
                raster_chunks += 2 * widest * math.prod(raster.stored_chunks) + raster.working_bytes
                if name in rasters_read_by_tile(step.operation):
                    reading = _Reading.of(self._on_grid(tiling, number, raster), tiling)
                    held += raster.dtype.itemsize * (reading.window + reading.cached)
                    decoding = max(decoding, widest * reading.decoding + raster.working_bytes)
                    one_read += widest * reading.decoding + raster.working_bytes
            own: float = step.operation.prepare_bytes()
            if step.operation.spans_image:  # Its tasks read sections of cells.
                own = max(own, min(itemsize * math.prod(tiling.shape), MOST_BYTES) + own / 4)
            preparing = max(preparing, own + SLACK * raster_chunks)
        computing = itemsize * self._computing_values(tiling)
        waiting = tiling.reads_ahead * one_read + (WAITING_BYTES if self.writes_at_once > 1 else 0)
        return int(max(SLACK * (held + max(decoding, computing)), preparing) + waiting)

    def _read_bytes(self, tiling: Tiling) -> float:
        """Return what one read takes at most, be it for a tile, a sample or a solver's cell."""
        sides = (max(side, sampling.CELL) for side in tiling.tile[-2:])
        largest = replace(tiling, tile=(*tiling.tile[:-2], *sides))
        return self.pixels.dtype.itemsize * _Reading.of(largest, largest).decoding

    def _reading_ahead(self, tiling: Tiling) -> Tiling:
        """Return a tiling that reads ahead as far as is useful, and fits."""
        useful = min(self.reads_at_once, math.ceil(READ_AHEAD_BYTES / self._read_bytes(tiling)))
        longer = (replace(tiling, reads_ahead=count) for count in range(useful, 0, -1))
        return next((each for each in longer if self.peak(each) <= self.limit), tiling)

    def _on_grid(self, tiling: Tiling, step_number: int, raster: AlignedRaster) -> Tiling:
        """Return the job's tiling as it falls on a raster option of one step."""
        zoom, earlier = geometry.input_zooms(self.steps)[step_number], self.steps[:step_number]
        tile = boxes.shape_of(geometry.result_box(earlier, boxes.whole(tiling.tile)))
        halo = boxes.shape_of(boxes.zoomed(boxes.whole(tiling.halo), zoom))
        return Tiling(raster.shape, tile, raster.chunks, halo, boxes.whole(raster.shape))

    def _computing_values(self, tiling: Tiling) -> float:
        """Return the most floats held while a tile is computed and written, its input aside."""
        tiles = math.prod(stack := tiling.deepened(tiling.stack)) / math.prod(tiling.tile)
        tiling = replace(tiling, tile=stack)
        ndim = len(tiling.halo)
        sizes = zip(tiling.shape[-ndim:], tiling.tile[-ndim:], tiling.halo, strict=True)
        *depths, rows, columns = (min(size, tile + 2 * halo) for size, tile, halo in sizes)
        # Each step holds its outputs to the end, and its working copies only while it runs.
        outputs = working = 0.0
        if ndim == 2 and tiling.stack > 1:
            depths = [tiling.stack]
        zooms = geometry.input_zooms(self.steps)
        for step, rasters, zoom in zip(self.steps, self.rasters, zooms, strict=True):
            operation, shape = step.operation, (rows * zoom, columns * zoom)
            own = math.prod((len(operation.wanted), *depths, *operation.result_shape(shape)))
            # A mask takes a second set of outputs, into which the computed ones are merged.
            extra = own if MASK_OPTION in rasters else 0
            block = operation.block_values((*depths, *shape))
            if operation.whole_planes or (ndim == 2 and depths):  # It gets a few planes at a time.
                planes = min(tiling.stack, operation.best_stack(self.pixels.dtype))
                block = operation.block_values((planes, *shape)) + own * (
                    math.prod(depths) > planes
                )
            working = max(working, outputs + block + extra)
            outputs += own
            if operation.whole_planes:
                rows, columns = operation.result_shape(shape)
        tile = boxes.size_of(geometry.result_box(self.steps, boxes.whole(tiling.tile)))
        has_several_blocks = math.prod(tiling.tile[:-ndim]) > (tiling.stack if ndim == 2 else 1)
        stacked = tile * sum(len(step.written) for step in self.steps) if has_several_blocks else 0
        writing = 3 * tile / tiles  # A copy, and its compressed form.
        return stacked + max(working, outputs + writing)

    def best_tiling(self, region: Box, tile: Shape | None, multiple_of: int) -> Tiling:
        """Return a tiling that fits the limit, with `tile` or else the largest tiles; or raise.

        The sides of a tile in the plane are rounded up to multiples of `multiple_of`.
        """
        halo = geometry.widest_halo(geometry.cumulative_halos(self.steps))
        shape, least = boxes.shape_of(region), math.inf
        for candidate in [tile] if tile else self._candidate_tiles(shape, self.workers):
            *leading, rows, columns = map(min, candidate, shape)
            sizes = (*leading, round_up(rows, multiple_of), round_up(columns, multiple_of))
            wide = Tiling(self.pixels.shape, sizes, self.pixels.chunks, halo, region)
            narrower = [replace(wide, max_tiles_across=count) for count in (4, 1)]
            single = [replace(narrower[-1], max_tiles_down=1)] if len(halo) > 2 else []
            for tiling in (e for each in (wide, *narrower, *single) for e in self._stacked(each)):
                if self.peak(tiling) <= self.limit:
                    return self._reading_ahead(tiling)
                least = min(least, self.peak(tiling))
        from dask.utils import format_bytes

        size = "larger" if self.client_bytes(tiling) > least / 2 else "smaller"
        remedies = {f"{size} tiles": tile, "fewer workers": self.tasks > 1, "more memory": True}
        tasks = f"{self.tasks} tasks at once" if self.tasks > 1 else "a task"
        raise InputError(
            f"this job needs {format_bytes(least)} to run {tasks} in one process, and "
            f"has {format_bytes(self.limit)}; use {' or '.join(filter(remedies.get, remedies))}"
        )

    def _stacked(self, tiling: Tiling) -> Iterator[Tiling]:
        """Yield ever shallower stacks; each first in slabs that decode a chunk about once."""
        operation = next((s.operation for s in self.steps if s.operation.whole_planes), None)
        if operation is None or len(shape := boxes.shape_of(tiling.region)) == 2:
            yield tiling
            return
        workers = max(self.workers, 1)
        share, others = math.prod(shape[:-2]) / workers, math.prod(shape[:-3])
        sharing = workers if tiling.tile[-3] == 1 else 1  # Deep tiles are shared out already.
        for stack in operation.stacks_for(shape, self.pixels.dtype, sharing):
            for slab in range(stack, shape[-3] + stack, stack) if len(tiling.halo) == 2 else ():
                deep = replace(tiling, stack=stack, slab=slab)
                rounds = boxes.ceil_div(others * boxes.ceil_div(shape[-3], slab), workers)
                if deep.decodes(tiling.region) <= LITTLE_WASTE:
                    yield from [deep] if rounds * slab <= LITTLE_WASTE * share else []
                    break
            yield replace(tiling, stack=stack, slab=stack if len(tiling.halo) == 2 else 1)

    def _candidate_tiles(self, shape: Shape, workers: int) -> Iterator[Shape]:
        """Yield tiles from the best to the smallest. They are whole stored chunks if those suit."""
        zoom = geometry.zoom(self.steps)
        usual = [step.operation.usual_halos for step in self.steps]
        halo = geometry.widest_halo(geometry.cumulative_halos(self.steps, usual))
        whole_planes = any(step.operation.whole_planes for step in self.steps)
        if len(halo) > 2:
            for *leading, rows, columns in ranked_tiles(
                shape, self.pixels.chunks, halo, workers, zoom
            ):
                yield (*leading, *(shape[-2:] if whole_planes else (rows, columns)))
            return
        shortest = HALOS_PER_TILE * max(halo)
        side = max(TILE_SIDE >> int(math.log2(zoom)), SMALLEST_SIDE)
        while side < min(shortest, LARGEST_SIDE // zoom):
            side *= 2
        while side > max(512, shortest) and math.prod(shape) < 2 * workers * side**2:
            side //= 2  # A small image still gives every worker two tiles.
        while side >= SMALLEST_SIDE:
            *leading, rows, columns = default_tile(shape, self.pixels.chunks, side)
            rows *= max(1, side // 8 // rows)  # Long strips would make tiles a few rows high.
            plane = (size if size <= 2 * side else side for size in (rows, columns))
            yield (*[1] * len(leading), *shape[-2:]) if whole_planes else (*leading, *plane)
            side //= 2
