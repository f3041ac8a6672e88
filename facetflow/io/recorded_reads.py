"""Notice a change of a source that has no sizes or times to show one: an array, or a web server."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow import events
from facetflow.errors import JobError
from facetflow.io.checksums import crc
from facetflow.raster import boxes
from facetflow.raster.arrays import ArrayView
from facetflow.raster.boxes import Box
from facetflow.tiling.executors import Executor, report_pixels
from facetflow.tiling.passes import Records, batched


@dataclass(frozen=True)
class RecordedReads(ArrayView):
    """Records the checksum of each box that is read. All that a job has stored came from those."""

    records: Records

    def __getitem__(self, box: Box) -> np.ndarray:
        values, key = self.array[box], "/".join(f"{each.start}-{each.stop}" for each in box)
        try:
            if self.records.load(key) != _checksum(values):
                raise JobError("the source changed while the job ran; pass overwrite")
        except KeyError:
            self.records.save(key, _checksum(values))
        return values

    def has_changed(self, executor: Executor) -> bool:
        """Read again what earlier runs have read, and return whether any of it differs."""
        total = sum(boxes.size_of(_box_of(key)) for key in self.records.names())
        if not total:
            return False
        with events.track("checking the source", total) as advance:
            return not all(executor.map(self._are_same, batched(self.records.names()), advance))

    def _are_same(self, keys: Sequence[str]) -> bool:
        for key in keys:
            if boxes.size_of(box := _box_of(key)):
                try:
                    if self.records.load(key) != _checksum(self.array[box]):
                        return False
                except KeyError:  # The record is damaged, so nothing shows that it is the same.
                    return False
                report_pixels(boxes.size_of(box))
        return True


def _box_of(key: str) -> Box:
    """Return the box of a record, or an empty one for any other file."""
    spans = [each.partition("-")[::2] for each in key.split("/")]
    is_box = all(end.isdecimal() for span in spans for end in span)
    return tuple(slice(int(a), int(b)) for a, b in spans) if is_box else (slice(0, 0),)


def _checksum(values: np.ndarray) -> int:
    return crc(np.ascontiguousarray(values).reshape(-1))
