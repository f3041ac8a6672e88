"""Decide whether a target may be written, so that nothing is ever lost."""

import json
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from facetflow.errors import InputError, TargetExistsError
from facetflow.io.locations import Location
from facetflow.io.store import status

ROOT_FILES = (".zmetadata", ".zgroup", "zarr.json", ".zattrs")
WORK = ".facetflow"  # The folder, inside an unfinished result, of a job's own files.


def check_target(
    target: Location, sources: Iterable[Location], jobs: Collection[str], *, overwrite: bool
) -> status.ResultStatus | None:
    """Refuse a target, or return the stamp of the result that is there. Nothing is touched.

    An unfinished result of one of `jobs` may be taken over.
    """
    if target.scheme.startswith("http"):
        raise InputError(f"cannot write to the web server at {target}; use a path or s3://")
    check_apart(target, sources)
    if not target.scheme:
        nearest = next(each for each in (target.path, *target.path.parents) if each.exists())
        if nearest == target.path and not nearest.is_dir():
            raise TargetExistsError(f"{target} is a file, not a facetflow result; choose another")
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"cannot write {target}: {nearest} is not a writable folder")
    found, names = stamp_at(target), set(target.children())
    if found is None:
        # A job that was killed in its first moments leaves its folder and half a group.
        begun = WORK in names and all(
            n in ROOT_FILES or n.endswith(".partial") for n in names - {WORK}
        )
        if names and not begun:
            raise TargetExistsError(
                f"{target} exists and is not a facetflow result; choose another"
            )
    elif not overwrite and found.finished:
        raise TargetExistsError(f"{target} holds a finished result; pass overwrite to replace it")
    elif not overwrite and found.job not in (*jobs, status.NO_JOB):
        raise TargetExistsError(
            f"{target} was begun with other settings, or with a source that differs or has "
            "changed; repeat that job to finish it, or pass overwrite"
        )
    return found


def staging_of(target: Location) -> Location:
    """Return the store in which a result that is a single file is computed."""
    return target.parent / f"{target.name}.unfinished.zarr"


def check_apart(target: Location, sources: Iterable[Location]) -> None:
    if any(target.is_within(source) or source.is_within(target) for source in sources):
        raise TargetExistsError(f"{target} is, holds or lies inside the source; choose another")


def attributes_at(target: Location) -> dict[str, Any]:
    """Return the attributes of the Zarr group at a place; none if no readable one is there."""
    try:
        described = json.loads((target / "zarr.json").read() or "{}").get("attributes")
        attrs = described or json.loads((target / ".zattrs").read() or "{}")
    except (ValueError, AttributeError):
        return {}
    return attrs if isinstance(attrs, dict) else {}


def stamp_at(target: Location) -> status.ResultStatus | None:
    """Return the stamp of the result at a place, or None if no result is there."""
    return status.read(attributes_at(target), str(target))


def sources_of(dataset: xr.Dataset) -> list[Location]:
    """Return the paths that a dataset was opened from, or that its Dask graph still reads."""
    described: tuple[Any, ...] = (dataset, *dataset.variables.values())
    paths = {each.encoding["source"] for each in described if "source" in each.encoding}
    graph: Any = dataset.__dask_graph__()
    for name, layer in graph.layers.items() if graph is not None else ():
        if name.startswith("original-"):  # Where `from_array` keeps the object that it reads.
            for held in layer.values():
                paths.update(_paths_behind(held))
    return [Location(path) if "://" in path else Location.of(path) for path in sorted(paths)]


def _paths_behind(held: Any) -> Iterator[str]:
    """Look through the wrappers of Dask and xarray for our own reader or a Zarr array."""
    if isinstance(held, zarr.Array):
        if root := getattr(held.store, "root", None):
            yield str(Path(root, held.path))
        elif "s3" in getattr(getattr(held.store, "fs", None), "protocol", ()):
            yield f"s3://{held.store.path}"  # type: ignore[attr-defined]
    elif hasattr(held, "files"):
        yield from map(str, held.files)
    else:
        inner = (getattr(held, name, None) for name in ("value", "array", "_array"))
        if (wrapped := next((each for each in inner if each is not None), None)) is not None:
            yield from _paths_behind(wrapped)
