"""The root, rows and wells of a plate that is a result. Each field is a result of its own."""

import functools
from dataclasses import replace

import xarray as xr
from zarr.core.buffer import Buffer

from facetflow.errors import InputError
from facetflow.io.formats.ome_zarr import metadata, plates
from facetflow.io.formats.ome_zarr.plates import Plate
from facetflow.io.formats.ome_zarr.writer import create_group
from facetflow.io.locations import Location
from facetflow.io.store import damage
from facetflow.io.store.damage import Damage
from facetflow.io.store.layout import Layout
from facetflow.io.store.result import ResultStore, WriteRequest
from facetflow.io.store.status import ResultStatus, group_attributes
from facetflow.tiling.executors import CallingThread, Executor

MANIFEST = "0/plate-checksums.txt"  # In the first field, as only an array's folder may hold it.


class PlateStore(ResultStore):
    def __init__(self, target: Location, request: WriteRequest, plate: Plate) -> None:
        super().__init__(target, request)
        if not self.has_manifest:
            raise InputError("a plate cannot be written to Icechunk; use a path or a URL")
        self._plate = plate

    def metadata_files(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        """Of the dataset, which is any field's, only the attributes count."""
        files: dict[str, Buffer] = {}
        groups = self._plate.groups(metadata.VERSIONS[layout.zarr_format])
        groups[""] |= dataset.attrs
        for path, attributes in groups.items():
            create_group(files, path, attributes, layout.zarr_format)
        return {name: content.to_bytes() for name, content in files.items()}

    @property
    def manifest_path(self) -> str:
        return f"{self._plate.fields[0]}/{MANIFEST}"

    @classmethod
    def find_damage(cls, target: Location, executor: Executor) -> list[Damage] | None:
        found = super().find_damage(target, executor) or []
        try:
            _, fields = plates.field_paths(target, metadata.metadata_at(target)["plate"])
        except (LookupError, TypeError, InputError):
            if not found:
                raise
            return found
        if len(fields) < damage.FILES_PER_TASK:  # Too few to keep the workers busy with one each.
            groups = (_damage_in_field(target, executor, path) for path in fields)
            return found + [each for group in groups for each in group]
        tasks = executor.map(functools.partial(_damage_in_field, target, CallingThread()), fields)
        return found + sorted((each for group in tasks for each in group), key=str)


def _damage_in_field(plate: Location, executor: Executor, path: str) -> list[Damage]:
    field = plate / path
    attrs = group_attributes(field)
    status = ResultStatus.from_attributes(attrs, field)
    if not (status and status.finished):
        return [Damage(path, "changed" if attrs else "missing")]
    found = damage.find_damage(field, attrs, executor)
    return [replace(each, path=f"{path}/{each.path}") for each in found]
