"""The options of a job, as opposed to those of its operations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from facetflow.errors import InputError, unknown_name
from facetflow.events import Progress
from facetflow.io.locations import StorageOptions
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
        options = cls(**{**given, **checked, "tile": _checked_tile(given.get("tile"))})
        options.memory_bytes()
        if options.repair and options.overwrite:
            raise InputError("give only one of repair and overwrite")
        return options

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
