"""Check a finished Zarr result against its manifest, and describe what differs."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from facetflow.io.checksums import ABSENT, Checksum
from facetflow.io.locations import Location
from facetflow.io.store import manifest
from facetflow.io.store.manifest import Manifest
from facetflow.io.store.status import ROOT_FILES
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.arrays import Attributes
from facetflow.raster.boxes import Box, as_text
from facetflow.tiling.executors import Executor
from facetflow.tiling.passes import batched

FILES_PER_TASK = 64
ARRAY_METADATA = ("zarr.json", ".zarray")


@dataclass(frozen=True)
class Damage:
    """A part of a result that is not as it was written."""

    path: str  # Of the file, inside the result if that is a folder.
    problem: str  # "changed", "missing", "added" or "unreadable".
    box: Box | None = None  # The pixels that it holds, if it holds any.

    def __str__(self) -> str:
        return f"{self.path}: {self.problem}" + (f", at {as_text(self.box)}" if self.box else "")


def lacking(lost: Sequence[Damage]) -> str:
    """Say what a result of several files lacks, and how to mend it."""
    return f"lacks {', '.join(each.path for each in lost)}; repeat its job with --repair"


def find_damage(result: Location, attrs: Attributes, executor: Executor) -> list[Damage]:
    """Read every file of a Zarr result, in tasks, and return those that are damaged."""
    if not (listed := Manifest.read(result, attrs)):
        return [Damage(str(attrs.get(manifest.ATTRIBUTE)), "unreadable")]
    groups = executor.map(
        functools.partial(_problems, result), batched(listed.entries(), FILES_PER_TASK)
    )
    found = {path: Damage(path, problem) for group in groups for path, problem in group}
    for folder, array in list(_arrays(result, listed, damaged=set(found))):
        for path in [each for each in found if each.startswith(f"{folder}/")]:
            if index := array.index_of(path.removeprefix(f"{folder}/")):
                found[path] = Damage(path, found[path].problem, array.object_box(index))
        if not result.is_http:  # A web server gives no listing.
            for index in listed.of_array(array, folder).compare_with_listing()[1]:
                path = f"{folder}/{array.key(index)}"
                found[path] = Damage(path, "added", array.object_box(index))
    return [found[path] for path in sorted(found)]


def _problems(result: Location, entries: Sequence[tuple[str, Checksum]]) -> list[tuple[str, str]]:
    return [
        (path, "missing" if actual == ABSENT else "changed")
        for path, expected in entries
        if (actual := _checksum(result, path)) != expected
    ]


def _checksum(result: Location, path: str) -> Checksum:
    file = result / path
    return manifest.checksum_of_root(path, file.read()) if path in ROOT_FILES else file.checksum()


def _arrays(
    result: Location, listed: Manifest, damaged: set[str]
) -> Iterator[tuple[str, ZarrArray]]:
    """Yield each array whose metadata is intact, with its path."""
    for path, _ in listed.entries():
        folder, _, name = path.rpartition("/")
        if folder and name in ARRAY_METADATA and path not in damaged:
            with contextlib.suppress(ValueError):  # It is a group.
                yield folder, ZarrArray.open(result / folder)
