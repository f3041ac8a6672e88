"""The options of a job, as opposed to those of its operations."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from facetflow.errors import InputError, unknown_name
from facetflow.events import Progress
from facetflow.io.locations import StorageOptions
from facetflow.io.output_options import OutputOptions
from facetflow.jobs.area import checked_bounds
from facetflow.jobs.regions import Region
from facetflow.operations.options import Whole

COUNT = Whole(1, 2**16)


@dataclass(frozen=True, kw_only=True)
class JobOptions:
    """`run` describes the fields."""

    variable: str | None = None
    level: int | None = None
    nodata: float | None = None
    axes: str | None = None
    values: str | None = None
    resolution: str | float | None = None
    region: Region | None = None
    bounds: Sequence[float] | str | None = None
    cutline: str | Path | None = None
    storage_options: StorageOptions | None = None
    tile: int | tuple[int, ...] | None = None
    chunk: int | None = None
    workers: int | None = None
    memory: int | str | None = None
    scheduler: str | Path | None = None
    overwrite: bool = False
    repair: bool = False
    dtype: str | None = None
    clip: bool = False
    target_scale: float | None = None
    target_offset: float | None = None
    target_range: Sequence[float] | None = None
    target_nodata: float | None = None
    compression: str | None = None
    predictor: bool | None = None
    zarr_format: int = 3
    progress: bool | Callable[[Progress], object] = True

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "JobOptions":
        """Check keyword arguments, and return them as options."""
        known = [each.name for each in fields(cls)]
        for name in given:
            if name not in known:
                raise unknown_name("option", name, known)
        checked = {
            n: COUNT.check(n, v) for n in ("chunk", "workers") if (v := given.get(n)) is not None
        }
        if given.get("bounds") is not None:
            given = {**given, "bounds": checked_bounds(given["bounds"])}
        if not isinstance(given.get("cutline"), str | os.PathLike | None):
            raise InputError("cutline must be the path or URL of a GeoJSON file")
        options = cls(**{**given, **checked, "tile": _checked_tile(given.get("tile"))})
        options.memory_bytes()
        stored = options.of_outputs()
        if options.repair and options.overwrite:
            raise InputError("give only one of repair and overwrite")
        return replace(options, dtype=stored.dtype, target_range=stored.range)

    def of_outputs(self) -> OutputOptions:
        """Return those that say how the variables are stored."""
        given = {name: getattr(self, name) for name in ("dtype", "compression", "predictor")}
        given |= {n: getattr(self, f"target_{n}") for n in ("scale", "offset", "range", "nodata")}
        return OutputOptions.checked(given | {"clip": self.clip or None})

    def memory_bytes(self) -> int | None:
        """Return `memory`, which may be a text such as "2GB", in bytes."""
        if self.memory is None:
            return None
        from dask.utils import parse_bytes

        try:
            limit = parse_bytes(self.memory)
        except (ValueError, AttributeError):
            limit = 0
        if limit <= 0:
            raise InputError(f"memory must be a size such as 2GB or 1500MiB, not {self.memory!r}")
        return limit


def _checked_tile(tile: object) -> int | tuple[int, ...] | None:
    if isinstance(tile, list | tuple) and len(tile) > 1:
        return tuple(COUNT.check("each size of tile", size) for size in tile)
    return None if tile is None else COUNT.check("tile", tile)
