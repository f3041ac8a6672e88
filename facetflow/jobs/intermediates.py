"""Store the outputs of costly steps, which a step that spans the image would compute again."""

import math
from dataclasses import replace

from facetflow.io.object_set import ObjectSet
from facetflow.io.store.layout import compressors, create_array
from facetflow.io.store.scratch import StoredScratch
from facetflow.jobs import geometry
from facetflow.jobs.job import ResolvedJob
from facetflow.jobs.tiles import TilePass
from facetflow.raster import boxes
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.boxes import Box
from facetflow.tiling.blocks import BlockFunction

CHUNK = 256  # A tile is one shard of chunks of this side, so that a cell can be read by itself.


def store_outputs(
    job: ResolvedJob,
    pixels: ReadableArray,
    scratch: StoredScratch,
    number: int,
    function: BlockFunction,
) -> list[ReadableArray]:
    """Compute the outputs that are stored ahead of a step, in whole planes, and return them."""
    steps, whole = job.pipeline.steps, boxes.whole(pixels.shape)
    tiling = replace(job.budget.best_tiling(whole, None, CHUNK), halo=function.halo)
    shard = boxes.shape_of(geometry.result_box(steps[:number], boxes.whole(tiling.tile)))
    name, scratch = f"input-{'x'.join(map(str, shard))}", scratch.for_step(number)
    outputs = [
        steps[n].operation.all_variables()[v] for n, v in geometry.stored_before(steps)[number]
    ]
    arrays = [
        create_array(
            scratch.location / name / str(k),
            scratch.lease,
            shape=job.inputs[number].shape,
            dtype=dtype,
            chunks=boxes.padded((CHUNK, CHUNK), len(shard), 1),
            shards=shard,
            compressors=compressors(3),
            fill_value=0 if dtype.kind != "f" and math.isnan(o.missing_value) else o.missing_value,
        )
        for k, (dtype, o) in enumerate(zip(function.dtypes.values(), outputs, strict=True))
    ]
    planes = None if steps[number].operation.reads_other_planes else job.planes[number]

    def is_needed(box: Box) -> bool:
        is_cut_off = planes and not boxes.size_of(boxes.intersect(box[:-2], planes))
        return not is_cut_off and job.may_hold_data(box)

    written = TilePass(
        name=f"computing the input of {steps[number].operation.name}",
        records=scratch.records(name),
        arrays=arrays,
        lease=scratch.lease,
        pixels=pixels,
        function=function,
        tiling=tiling,
        may_fill=geometry.may_fill(steps[:number]),
    ).complete(job.executor, is_needed, counts_reused=False)
    return [replace(each.array, listed=ObjectSet.of(each.values.astype(bool))) for each in written]
