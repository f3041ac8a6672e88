"""Plates: wells in rows and columns, each with an image for every field of view."""

from collections.abc import Sequence
from dataclasses import dataclass

from facetflow import events
from facetflow.errors import AmbiguousError, InputError
from facetflow.io.formats.ome_zarr import metadata
from facetflow.io.locations import Location
from facetflow.io.store.status import ResultStatus, group_attributes
from facetflow.io.store.targets import check_variable_names
from facetflow.raster.arrays import Attributes, JsonObject

PATHS_SHOWN = 6


def is_plate(attrs: Attributes) -> bool:
    return isinstance(metadata.metadata_in(attrs).get("plate"), dict)


def layout_in(attrs: Attributes) -> JsonObject:
    """Where a plate lists no rows or columns, the paths of its wells give them."""
    layout = {"wells": []} | metadata.metadata_in(attrs)["plate"]
    for key, at in (("rows", 0), ("columns", 2)):
        names = {each["path"].partition("/")[at] for each in layout["wells"]}
        layout[key] = layout.get(key) or [{"name": n} for n in sorted(sorted(names), key=len)]
    return layout


def field_paths(location: Location, layout: JsonObject) -> tuple[dict[str, JsonObject], list[str]]:
    """Return the metadata of each well that has any, and the paths of the fields that they list."""
    described = {
        path: metadata.metadata_at(location / path).get("well")
        for path in (_checked(well["path"]) for well in layout["wells"])
    }
    wells = {path: well for path, well in described.items() if well}
    paths = (f"{path}/{each['path']}" for path, well in wells.items() for each in well["images"])
    return wells, list(dict.fromkeys(map(_checked, paths)))


def _checked(path: str) -> str:
    check_variable_names(path.split("/"))
    return path


def abridged(paths: Sequence[str]) -> str:
    more = len(paths) - PATHS_SHOWN
    return ", ".join(paths[:PATHS_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


@dataclass(frozen=True)
class Plate:
    location: Location
    layout: JsonObject  # Its rows, columns, wells and acquisitions.
    wells: dict[str, JsonObject]  # The metadata of each, by its path.
    fields: list[str]  # The paths of the images that are there, such as "A/1/0".
    status: ResultStatus | None  # If the plate is a result.

    @classmethod
    def at(cls, location: Location) -> "Plate":
        """Read the metadata of a plate, and name what it lists and lacks."""
        attrs = group_attributes(location)
        layout = layout_in(attrs)
        wells, listed = field_paths(location, layout)
        is_there = {path: "multiscales" in metadata.metadata_at(location / path) for path in listed}
        absent = [each["path"] for each in layout["wells"] if each["path"] not in wells]
        absent += [path for path in listed if not is_there[path]]
        status = ResultStatus.from_attributes(attrs, location)
        is_unfinished = status and not status.finished
        if not (fields := [path for path in listed if is_there[path]]):
            problem = "is unfinished; run the command that made it again"
            raise InputError(
                f"{location} {problem if is_unfinished else 'is a plate of no images'}"
            )
        if absent and not is_unfinished:
            advice = f"the plate {location} lacks {abridged(absent)}, which it lists"
            events.emit(events.Advice(f"{advice}; its acquisition or its copy stopped early"))
        return cls(location, layout, wells, fields, status)

    def groups(self, version: str) -> dict[str, JsonObject]:
        """Return the attributes of the root, the rows and the wells of a plate of these fields."""
        rows, columns = ([each["name"] for each in self.layout[k]] for k in ("rows", "columns"))
        groups: dict[str, JsonObject] = {}
        wells, fields = [], set(self.fields)
        for path, well in self.wells.items():
            row, _, column = path.partition("/")
            if row not in rows or column not in columns:
                raise InputError(f"the well {path} is in no row and column of {self.location}")
            if images := [each for each in well["images"] if f"{path}/{each['path']}" in fields]:
                place = {"rowIndex": rows.index(row), "columnIndex": columns.index(column)}
                wells.append({"path": path, **place})
                described = metadata.versioned(well | {"images": images}, version)
                groups |= {row: {}, path: metadata.as_attributes({"well": described}, version)}
        described = metadata.versioned(self.layout | {"wells": wells}, version)
        return {"": metadata.as_attributes({"plate": described}, version), **groups}


class WholePlateError(AmbiguousError):
    """A plate was opened, and none of its fields was named. A job then takes them all."""

    def __init__(self, message: str, plate: Plate | None = None) -> None:
        super().__init__(message, plate.fields if plate else ())
        self._plate = plate

    @classmethod
    def of(cls, plate: Plate) -> "WholePlateError":
        return cls(
            f"{plate.location} is a plate of several fields ({abridged(plate.fields)}); name one "
            "with the variable option, or run a job on all with a target that ends in .ome.zarr",
            plate,
        )

    def plate_at(self, source: Location) -> Plate:
        """Return the plate if it is this source, and not just some part of it, such as a tile."""
        if not (self._plate and source.is_within(self._plate.location)):
            raise self
        return self._plate
