"""Decide which sinograms of a scan a job regroups, and measure what reading them costs."""

import math
import time

import numpy as np

from facetflow.jobs.job import ResolvedJob
from facetflow.raster import boxes
from facetflow.raster.arrays import Window
from facetflow.raster.boxes import Box
from facetflow.tiling.batches import Tiling

FEW_ROWS = 4  # To decode a chunk once for each of so many costs about as much as to regroup it.
MOST_DECODES = 1.5  # Of a chunk, on average.
SCRATCH_BYTES_PER_SECOND = 100e6  # For each task, to write, check and read again.
VIEWS_READ = 32  # By a plan.


def has_tall_chunks(job: ResolvedJob) -> bool:
    return job.pipeline.whole_planes and math.prod(job.source.pixels.chunks[:-2]) > FEW_ROWS


def planes_to_regroup(job: ResolvedJob, tiling: Tiling) -> list[Box]:
    """Return the planes that the job needs, or none if it decodes a chunk about once anyway."""
    if not has_tall_chunks(job):
        return []
    operations = [step.operation for step in job.pipeline.steps]
    needs_all = any(each.spans_image and each.reads_other_planes for each in operations)
    region = boxes.whole(tiling.shape) if needs_all else job.region
    return [tiling.with_halo(region)[:-2]] if tiling.decodes(region) > MOST_DECODES else []


def scratch_bytes(job: ResolvedJob, tiling: Tiling) -> int:
    planes = sum(map(boxes.size_of, planes_to_regroup(job, tiling)))
    return planes * math.prod(tiling.shape[-2:]) * job.image.dtype.itemsize


def read_some_views(job: ResolvedJob, tiling: Tiling, piece: Box) -> tuple[Window, float]:
    """Return sinograms that repeat their first views, and the job's seconds to read one value."""
    views = tiling.shape[-1]
    count = min(views, boxes.round_up(VIEWS_READ, tiling.chunks[-1]))
    slab = boxes.moved(boxes.whole(tiling.deepened(tiling.slab)), boxes.corner_of(piece))
    slab = boxes.bounding_box([boxes.intersect(slab, job.region), piece])
    started = time.perf_counter()
    first = Window.read(job.source.pixels, (*slab[:-1], slice(0, count)))
    seconds = (time.perf_counter() - started) / first.values.size
    if stored := scratch_bytes(job, tiling):  # Each layer of chunks is then read only once.
        layers = tiling.layers(job.region) / tiling.layers(slab)
        total = seconds * boxes.size_of(slab) * layers + stored / SCRATCH_BYTES_PER_SECOND
        seconds = total / boxes.size_of(job.region)
    values = first[(*piece[:-1], slice(0, count))].take(np.arange(views), -1, mode="wrap")
    return Window(piece, values), seconds
