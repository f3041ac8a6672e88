"""The attributes that mark a store as a facetflow result, and say whether it is finished."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from facetflow.errors import InputError
from facetflow.io.locations import Location
from facetflow.raster.arrays import Attributes

FORMAT_ATTRIBUTE, FORMAT = "facetflow_format", 3
READABLE_FORMATS = ("1", "2", "3")  # As text, which is how a GeoTIFF holds them.
JOB_ATTRIBUTE, FINISHED_ATTRIBUTE = "facetflow_job", "facetflow_finished"
WARNINGS_ATTRIBUTE = "facetflow_warnings"  # A list in JSON; absent if there were none.
NO_JOB = ""  # The job of a store that is being emptied or set up; any job may take it over.
ROOT_FILES = (".zmetadata", ".zgroup", "zarr.json", ".zattrs")  # The metadata of a Zarr group.
# The keys under which the attributes lie in those of these files that hold any.
_ATTRIBUTE_PATHS = {
    "zarr.json": ["attributes"],
    ".zmetadata": ["metadata", ".zattrs"],
    ".zattrs": [],
}


@dataclass(frozen=True)
class ResultStatus:
    job: str  # A digest of the sources and the settings.
    finished: bool = False
    warnings: Sequence[str] = ()  # That its job gave. Only for writing.

    @classmethod
    def from_attributes(cls, attrs: Attributes, location: Location) -> "ResultStatus | None":
        """Return the status in a group's attributes, or None if the group is not a result."""
        version = attrs.get(FORMAT_ATTRIBUTE)
        if version is None:
            return None
        if str(version) not in READABLE_FORMATS:
            raise InputError(f"{location} has result format {version}; upgrade facetflow to use it")
        return cls(attrs.get(JOB_ATTRIBUTE, NO_JOB), attrs.get(FINISHED_ATTRIBUTE) in (1, "1"))

    @staticmethod
    def warnings_in(attrs: Attributes) -> list[str]:
        try:
            return list(map(str, json.loads(attrs.get(WARNINGS_ATTRIBUTE, "[]"))))
        except (ValueError, TypeError):
            return []

    def attributes(self) -> dict[str, str | int]:
        # Flat values, so that xarray can write the dataset on to NetCDF.
        attrs: dict[str, str | int] = {FORMAT_ATTRIBUTE: FORMAT, JOB_ATTRIBUTE: self.job}
        attrs[FINISHED_ATTRIBUTE] = int(self.finished)
        return attrs | ({WARNINGS_ATTRIBUTE: json.dumps(self.warnings)} if self.warnings else {})

    def added_to(self, name: str, content: bytes, extra: Attributes | None = None) -> bytes:
        """Return the content of one of the `ROOT_FILES`, with this status among its attributes.

        `extra` attributes are set too, or removed where their value is None.
        """
        if name not in _ATTRIBUTE_PATHS:
            return content
        document = attrs = json.loads(content)
        for key in _ATTRIBUTE_PATHS[name]:
            attrs = attrs.setdefault(key, {})
        attrs.pop(WARNINGS_ATTRIBUTE, None)
        attrs.update(self.attributes(), **(extra or {}))
        for key in [key for key, value in (extra or {}).items() if value is None]:
            del attrs[key]
        return json.dumps(document, indent=2).encode()


def without_attributes(name: str, content: bytes) -> bytes:
    """Return one of the `ROOT_FILES` in a fixed form, with only OME's levels or wells."""
    document = attrs = json.loads(content)
    if name in _ATTRIBUTE_PATHS:
        for key in _ATTRIBUTE_PATHS[name]:
            attrs = attrs.setdefault(key, {})
        ome = dict(attrs.get("ome", attrs))
        attrs.clear()
        attrs["multiscales"] = ome.get("multiscales")
        if isinstance(plate := ome.get("plate"), dict) and "wells" in plate:
            attrs["plate"] = plate
    return json.dumps(document, sort_keys=True).encode()


def group_attributes(location: Location) -> Attributes:
    """Return the attributes of the Zarr group at a location; empty if none can be read there."""

    def content(name: str) -> bytes:
        file = location / name
        return (None if file.is_http and not file.is_there() else file.read()) or b"{}"

    try:
        attrs = json.loads(content("zarr.json")).get("attributes") or json.loads(content(".zattrs"))
    except (ValueError, AttributeError):
        return {}
    return attrs if isinstance(attrs, dict) else {}
