"""A result that is one file.

One file cannot take several writers, so the job fills a Zarr store beside the target, which can be
resumed. The workers then encode its tiles, and the client joins them. The file takes the target's
name only once it is whole.
"""

import functools
import json
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from facetflow.errors import JobError
from facetflow.io.attributes import json_attributes
from facetflow.io.checksums import ABSENT, crc
from facetflow.io.formats.tiled_tiff import assembly, encoding
from facetflow.io.locations import Location
from facetflow.io.object_set import ObjectSet
from facetflow.io.store import large_files, manifest, targets
from facetflow.io.store.layout import Layout, array_files, compressors, fill_value, image_names
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.store.result import ResultStore, WriteRequest, job_digest
from facetflow.io.store.status import JOB_ATTRIBUTE, ROOT_FILES, WARNINGS_ATTRIBUTE, ResultStatus
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.arrays import Attributes
from facetflow.raster.boxes import Shape
from facetflow.tiling.executors import Executor
from facetflow.version import __version__

ENCODED_PREFIX = "encoded-"  # Of the folder of encoded tiles, in the work folder.
EncodeImages: TypeAlias = Callable[[Sequence[encoding.Image]], list[encoding.Pyramid]]


class FileContents(NamedTuple):
    main: assembly.Content
    # By the ending that is added to the file's name. One without content must not be there.
    sidecars: Mapping[str, bytes | None]


@functools.lru_cache(16)
def _array_files(
    shape: Shape, dtype: np.dtype, chunks: Shape, shards: Shape | None, fill: float, version: int
) -> dict[str, bytes]:
    """Return the metadata of a staged array, which takes a tenth of a small job's time to make."""
    return array_files(
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        shards=shards,
        compressors=compressors(version),
        fill_value=fill,
        zarr_format=version,
    )


class SingleFileStore(ResultStore):
    """A subclass also overrides `attributes` and `find_damage`, which then read the file."""

    format_name: ClassVar[str]  # With its article.

    def __init__(self, target: Location, request: WriteRequest) -> None:
        targets.check_apart_from_sources(target, request.sources)
        super().__init__(target, request)

    @abstractmethod
    def _lay_out(self, images: xr.Dataset) -> None:
        """Settle how the file will hold these images, or refuse what it cannot hold."""

    @abstractmethod
    def _convert(self, arrays: Mapping[str, ZarrArray], encode: EncodeImages) -> FileContents:
        """Have the staged arrays encoded, and return what is to be written."""

    @staticmethod
    def working_location(target: Location) -> Location:
        return targets.staging_location(target)

    def _published(self) -> list[Location]:
        """Return the files that the job writes."""
        return [self.target]

    def _check(self) -> None:
        super()._check()
        are_finished = []
        for file in filter(Location.exists, files := self._published()):
            if not (status := ResultStatus.from_attributes(self.attributes_of_file(file), file)):
                raise targets.not_a_result(file)
            are_finished.append(self._admit(file, status) or self.request.supersedes(status))
        if are_finished:
            self.holds_result, self.looks_finished = True, sum(are_finished) == len(files)

    def metadata_files(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        images = dataset[image_names(dataset)]
        self._lay_out(images)
        targets.check_variable_names(images.variables)
        version, files = layout.zarr_format, dict[str, bytes]()
        for name, each in images.data_vars.variables.items():
            stored = each.shape, each.dtype, *layout.chunks_and_shards(each), fill_value(each) or 0
            files |= {f"{name}/{k}": v for k, v in _array_files(*stored, version).items()}
        attrs = json_attributes(images.attrs, fallback=str)  # A tag holds any text.
        if version == 2:
            group = {".zgroup": {"zarr_format": 2}, ".zattrs": attrs}
        else:
            group = {"zarr.json": {"attributes": attrs, "zarr_format": 3, "node_type": "group"}}
        return files | {name: json.dumps(each).encode() for name, each in group.items()}

    def _finished_attributes(self, attrs: Attributes) -> Attributes:
        """Return a dataset's attributes as the file is to have them."""
        outdated = manifest.ATTRIBUTE, WARNINGS_ATTRIBUTE
        kept = {name: value for name, value in attrs.items() if name not in outdated}
        return kept | self.finished_status.attributes()

    def _publish(self, written: Mapping[str, ArrayChecksums], executor: Executor) -> None:
        self._write_file(written, self._encoded_folder(written), executor)

    def _write_file(
        self, written: Mapping[str, ArrayChecksums], folder: Location, executor: Executor
    ) -> None:
        lease = self.folder.lease
        encode = functools.partial(encoding.encode, folder=folder, lease=lease, executor=executor)
        arrays = {
            name: replace(each.array, listed=ObjectSet.of(each.values != ABSENT))
            for name, each in written.items()
        }
        try:
            main, sidecars = self._convert(arrays, encode)
            with large_files.replacing(self.target, main, lease, executor):
                for ending, content in sidecars.items():
                    sidecar = self.target.beside(f"{self.target.name}{ending}")
                    if content is None:
                        lease.remove(sidecar)
                    else:
                        lease.write(sidecar, content, durable=True)
        except JobError:
            raise
        except OSError as error:
            lease.check()
            raise JobError(
                f"cannot write {self.target} ({error}); if the disk is full, make room, and the "
                "same command finishes the job"
            ) from error
        # A failure to read raises an error. Only a file that is read, and wrong, is removed.
        if self.target.head(len(main.header)) != main.header:
            if JOB_ATTRIBUTE not in self.attributes_of_file(self.target):
                lease.remove(self.target)  # The next run would take it for someone else's.
            raise JobError(f"{self.target} does not hold what was written; run the job again")

    def _encoded_folder(self, written: Mapping[str, ArrayChecksums]) -> Location:
        """Return the folder for the tiles of just these staged bytes, and remove any other."""
        staged = {name: crc(each.values.tobytes()) for name, each in written.items()}
        name = ENCODED_PREFIX + job_digest(self.request.job, staged, __version__)
        self.folder.empty_work(keep=name, prefix=ENCODED_PREFIX)
        return self.folder.work / name

    def clean_up(self) -> None:
        self.folder.delete()
        for name in ROOT_FILES:
            self.folder.lease.remove(self.location / name)
