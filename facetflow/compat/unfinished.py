"""Bring an unfinished result of format 1 or 2 to the present format.

Its tiles are kept. Its scratch storage, pyramid and encoded tiles have no records of this format,
so those are made again.
"""

import functools
import re
from collections.abc import Sequence
from dataclasses import replace

from facetflow.errors import DamagedChunkError
from facetflow.io import checksums
from facetflow.io.delivery import Delivery
from facetflow.io.locations import Location
from facetflow.io.store.objects import ObjectPass
from facetflow.io.store.result import ResultStore
from facetflow.tiling.executors import Executor, Result
from facetflow.tiling.passes import Work, batched

# A record was an empty file, named for the tile and for what was stored.
RECORD_NAME = re.compile(r"(\d+(?:/\d+)*)_(\w+)")


def delivery_as_begun(delivery: Delivery, store: ResultStore) -> Delivery:
    """Format 1 had no masks, so tiles in the result's own type have no pixel that needs one."""
    rounding = delivery.roundings.get("image")
    begun = store.begun_array("image") if rounding and rounding.is_masked else None
    if not (rounding and begun and begun.dtype == rounding.dtype):
        return delivery
    return replace(delivery, roundings={"image": replace(rounding, is_masked=False)})


def migrate(
    store: ResultStore,
    records: Location,
    tiles: ObjectPass[Result | None],
    names: Sequence[str],
    executor: Executor,
) -> None:
    """Record anew each tile that matches its earlier record. `names` are those of its arrays."""
    matches = filter(None, map(RECORD_NAME.fullmatch, records.file_names()))
    earlier = ((each[1], each[2]) for each in matches)
    task = functools.partial(_migrate, records, tiles, names, store.request.job)
    list(executor.map(task, batched(earlier)))
    if not store.location.scheme:  # Format 1 let Zarr write, which leaves these behind.
        for partial in list(store.location.path.rglob("*.*.partial")):
            if partial.is_file() and not partial.is_relative_to(store.folder.work.path):
                tiles.lease.remove(Location(str(partial)))


def _migrate(
    records: Location,
    tiles: ObjectPass[Result | None],
    names: Sequence[str],
    job: str,
    batch: Sequence[tuple[str, str]],
) -> None:
    order = sorted(range(len(names)), key=names.__getitem__)
    for place, described in batch:
        if (cell := tiles.arrays[0].index_of(place)) is not None:
            stored = tiles.stored(work := Work(cell, tiles.arrays[0].object_box(cell)))
            listed = " ".join(checksums.as_text(stored[k]) for k in order)
            in_format_2 = f"{checksums.crc(listed.encode()):08x}_{job[:16]}"
            sizes = (str(tiles.arrays[k].object_location(cell).size()) for k in order)
            if described == in_format_2 or (described == "_".join(sizes) and _decodes(tiles, work)):
                tiles.record(work, None, stored)
        tiles.lease.remove(records / f"{place}_{described}")


def _decodes(tiles: ObjectPass[Result | None], work: Work) -> bool:
    try:
        for array in tiles.arrays:
            array[work.box]
    except DamagedChunkError:
        return False
    return True
