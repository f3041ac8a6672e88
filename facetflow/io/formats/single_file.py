"""A result that is one file.

One file cannot take several writers, so the job fills a Zarr store beside the target, which can be
resumed. That is then converted, and the file is read back before it takes the target's name.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import xarray as xr

from facetflow.errors import InputError, JobError
from facetflow.io import local_files
from facetflow.io.attributes import json_attributes
from facetflow.io.formats.zarr.writer import ZarrStore
from facetflow.io.locations import Location
from facetflow.io.store import manifest, targets
from facetflow.io.store.damage import MapTasks
from facetflow.io.store.layout import Layout, image_names
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.store.result import WriteRequest
from facetflow.io.store.status import JOB_ATTRIBUTE, ROOT_FILES, ResultStatus
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.arrays import Attributes


class SingleFileStore(ZarrStore):
    """A subclass also overrides `attributes` and `find_damage`, which then read the file."""

    holds_only_images = True
    format_name: ClassVar[str]  # With its article.

    def __init__(self, target: Location, request: WriteRequest) -> None:
        if target.scheme:
            raise InputError(
                f"{self.format_name} cannot be written to {target}; use a path, or .zarr"
            )
        targets.check_apart_from_sources(target, request.sources)
        super().__init__(target, request)

    @abstractmethod
    def _lay_out(self, images: xr.Dataset) -> None:
        """Settle how the file will hold these images, or refuse what it cannot hold."""

    @abstractmethod
    def _convert(
        self, arrays: Mapping[str, ZarrArray], file: Location, map_tasks: MapTasks
    ) -> None:
        """Write the file from the staged arrays."""

    @staticmethod
    def working_location(target: Location) -> Location:
        return targets.staging_location(target)

    def _has_leftovers(self) -> bool:
        return self.location.exists()

    def _check(self) -> None:
        super()._check()
        if not self.target.exists():
            return
        if not (status := ResultStatus.from_attributes(self.attributes(self.target), self.target)):
            raise targets.not_a_result(self.target)
        self.looks_finished = self._admit(self.target, status)

    def metadata_files(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        images = dataset[image_names(dataset)]
        self._lay_out(images)
        staged = images.drop_vars([k for k, v in images.coords.items() if v.ndim > 1]).copy()
        staged.attrs = json_attributes(staged.attrs, fallback=str)  # A tag holds any text.
        for each in staged.variables.values():
            each.attrs = json_attributes(each.attrs, fallback=str)
        return super().metadata_files(staged, layout)

    def _finished_attributes(self, attrs: Attributes) -> Attributes:
        """Return a dataset's attributes as the file is to have them."""
        kept = {name: value for name, value in attrs.items() if name != manifest.ATTRIBUTE}
        return kept | ResultStatus(self.request.job, finished=True).attributes()

    def _publish(self, written: Mapping[str, ArrayChecksums], map_tasks: MapTasks) -> None:
        converted = Location(str(self.lease.private_path("converted.tif")))
        try:
            self._convert(
                {name: each.array for name, each in written.items()}, converted, map_tasks
            )
            is_whole = self.find_damage(converted, map_tasks) == []
            problem = "" if is_whole else "it does not hold what was written"
        except Exception as error:
            if not self._is_failure_to_write(error):
                raise
            problem = str(error.__cause__ or error) or type(error).__name__
        self.lease.check()
        if problem:
            raise JobError(
                f"cannot write {self.target} ({problem}); if the disk is full, make room, and the "
                "same command finishes the job"
            )
        self.lease.flush([converted])
        self._move_into_place(converted)
        local_files.flush([self.target.path], self.target.path.parent)
        if (job := self.attributes(self.target).get(JOB_ATTRIBUTE)) != self.request.job:
            if job is None:  # The next run would take an unreadable file for someone else's.
                self.lease.remove(self.target)
            raise JobError(f"{self.target} was written, and is not there; run the job again")

    @staticmethod
    def _is_failure_to_write(error: Exception) -> bool:
        return isinstance(error, OSError) and not isinstance(error, JobError)

    def _move_into_place(self, converted: Location) -> None:
        converted.path.replace(self.target.path)

    def clean_up(self) -> None:
        self._delete_result()
        for name in ROOT_FILES:
            self.lease.remove(self.location / name)
