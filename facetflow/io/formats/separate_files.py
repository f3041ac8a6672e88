"""A result with a file for each variable. Its target's name has `{output}` in place of theirs.

The job fills one Zarr store, as for a single file. Each file is then a whole result by itself, and
lists the others, so that the target's name is enough to find them all.
"""

import copy
import json
from collections.abc import Iterator, Mapping
from typing import ClassVar, Self

import xarray as xr

from facetflow import events
from facetflow.errors import InputError, TargetExistsError
from facetflow.io.formats.gdal.cog import CogStore
from facetflow.io.formats.ome_tiff.writer import OmeTiffStore
from facetflow.io.formats.single_file import SingleFileStore
from facetflow.io.locations import Location
from facetflow.io.output_options import EACH_OUTPUT, OutputOptions, checked_file_name
from facetflow.io.store import targets
from facetflow.io.store.batch import file_of
from facetflow.io.store.damage import Damage, lacking
from facetflow.io.store.layout import image_names
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.store.result import WriteRequest
from facetflow.io.store.status import JOB_ATTRIBUTE, ResultStatus
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.arrays import Arrays, Attributes
from facetflow.raster.boxes import Index
from facetflow.tiling.executors import Executor

OUTPUTS = "facetflow_outputs"  # In each file: what stands for `{output}` in all of them, as JSON.


def _by_file(dataset: xr.Dataset) -> dict[str, list[str]]:
    """Return the variables by what stands for `{output}` in the name of their file."""
    found = dict[str, list[str]]()
    for name, each in dataset.items():
        found.setdefault(OutputOptions.of(each).file or checked_file_name(name), []).append(
            str(name)
        )
    if len({each.casefold() for each in found}) < len(found):
        raise InputError(
            f"the names {', '.join(found)} differ only in case, which some disks ignore"
        )
    return found


class SeparateFiles(SingleFileStore):
    has_separate_files = True
    of_one: ClassVar[type[SingleFileStore]]

    def __init__(self, target: Location, request: WriteRequest) -> None:
        self._files_of_job = [file_of(target, each) for each in request.outputs]
        for file in self._files_of_job:
            targets.check_apart_from_sources(file, request.sources)
        super().__init__(target, request)

    def _published(self) -> list[Location]:
        return self._files_of_job

    def _admit(self, place: Location, status: ResultStatus | None) -> bool:
        is_ours = status and status.finished and status.job == self.request.job
        may_write = self._may_reopen or self.request.overwrite
        if is_ours and not may_write and (lost := self.lost_files(self.target)):
            raise TargetExistsError(f"{self.target} {lacking(lost)}, or pass overwrite")
        return super()._admit(place, status)

    @classmethod
    def outputs_of(cls, dataset: xr.Dataset) -> list[str]:
        return list(_by_file(dataset[image_names(dataset)]))

    @classmethod
    def files_at(cls, target: Location) -> list[Location]:
        """Return the files of a result, as the first of them that is there lists them."""
        start, *_, end = target.name.split(EACH_OUTPUT)
        for name in sorted(target.parent.children()):
            if name.startswith(start) and name.endswith(end):
                attrs = cls.of_one.attributes(first := target.beside(name))
                outputs = map(checked_file_name, json.loads(attrs.get(OUTPUTS, "[]")))
                if first in (files := [file_of(target, each) for each in outputs]):
                    return files
        return []

    @classmethod
    def lost_files(cls, target: Location) -> list[Damage]:
        jobs = {
            file: cls.of_one.attributes(file).get(JOB_ATTRIBUTE) for file in cls.files_at(target)
        }
        own = next(filter(None, jobs.values()), None)
        return [
            Damage(file.name, "changed" if file.exists() else "missing")
            for file, job in jobs.items()
            if job != own
        ]

    @classmethod
    def attributes(cls, target: Location) -> Attributes:
        """There are none unless all the files are there, and of one job."""
        found = [cls.of_one.attributes(each) for each in cls.files_at(target)]
        return found[0] if len({each.get(JOB_ATTRIBUTE) for each in found}) == 1 else {}

    @classmethod
    def attributes_of_file(cls, file: Location) -> Attributes:
        return cls.of_one.attributes(file)

    @classmethod
    def find_damage(cls, target: Location, executor: Executor) -> list[Damage] | None:
        lost = cls.lost_files(target)
        left = (f for f in cls.files_at(target) if f.name not in {each.path for each in lost})
        found = [lost, *(cls.of_one.find_damage(each, executor) for each in left)]
        return None if None in found else [each for one in found for each in one or ()]

    def _lay_out(self, images: xr.Dataset) -> None:
        self._images = images
        self._parts()  # This refuses what a file cannot hold.

    def _parts(self) -> list[tuple[Self, list[str]]]:
        """Return a store for each file, in this one's present state, with its variables."""
        parts = []
        for output, names in (outputs := _by_file(self._images)).items():
            part = copy.copy(self)
            part.target = file_of(self.target, output)
            own = self._images[names].assign_attrs({OUTPUTS: json.dumps(list(outputs))})
            self.of_one._lay_out(part, own)
            parts.append((part, names))
        return parts

    def recovered_tiles(self, arrays: Mapping[str, ZarrArray]) -> Iterator[tuple[Index, Arrays]]:
        return iter(())

    def _publish(self, written: Mapping[str, ArrayChecksums], executor: Executor) -> None:
        folder = self._encoded_folder(written)
        with events.redirect(events.Advice, events.ignore):  # It has been given once.
            parts = self._parts()
        for number, (part, names) in enumerate(parts):
            part._write_file({n: written[n] for n in names}, folder / str(number), executor)


class SeparateCogs(SeparateFiles, CogStore):
    of_one = CogStore


class SeparateOmeTiffs(SeparateFiles, OmeTiffStore):
    of_one = OmeTiffStore
