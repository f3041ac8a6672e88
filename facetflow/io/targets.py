"""Decide whether a target may be written, so that nothing is ever lost."""

import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from facetflow.errors import InputError, TargetExistsError
from facetflow.io import stamp
from facetflow.io.zarr_reader import METADATA_FILES


def check_target(
    target: str | os.PathLike[str], sources: Iterable[str], job: str, *, overwrite: bool
) -> Path:
    """Return the target's absolute path, or refuse it. Nothing is touched."""
    path = Path(target).expanduser().resolve()
    if not Path(target).name.lower().endswith(".zarr"):
        raise InputError(f"cannot tell the format of {target} from its name; end it in .zarr")
    for source in map(Path, sources):
        if _within(path, source) or _within(source, path):
            raise TargetExistsError(f"{target} is, holds or lies inside the source; choose another")
    nearest = next(each for each in (path, *path.parents) if each.exists())
    if nearest == path and (not path.is_dir() or any(path.iterdir())):
        found = _stamp_at(path)
        if found is None:
            raise TargetExistsError(
                f"{target} exists and is not a facetflow result; choose another"
            )
        if not overwrite and found.finished:
            raise TargetExistsError(
                f"{target} holds a finished result; overwrite it or choose another"
            )
        if not overwrite and found.job != job:
            raise TargetExistsError(
                f"{target} was begun with another source or other settings; use those to finish "
                "it, or overwrite it"
            )
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write {target}: {nearest} is not a writable folder")
    return path


def _within(inner: Path, outer: Path) -> bool:
    """Compare files rather than names, which links and case-blind file systems make unreliable."""
    ancestors = (each for each in (inner, *inner.parents) if each.exists())
    return outer.exists() and any(each.samefile(outer) for each in ancestors)


def _stamp_at(path: Path) -> stamp.Stamp | None:
    try:
        attrs = zarr.open_group(path, mode="r", use_consolidated=False).attrs
    except (ValueError, OSError):
        return None
    return stamp.read(attrs, str(path))


def clear(path: Path) -> None:
    """Empty a result store; it reads as an unfinished one for as long as it holds pixels."""
    if _stamp_at(path) is None:
        return
    (path / ".zmetadata").unlink(missing_ok=True)
    zarr.open_group(path, mode="r+", use_consolidated=False).attrs.update(
        stamp.Stamp("").attributes()
    )
    for entry in sorted(path.iterdir(), key=lambda each: each.name in (*METADATA_FILES, ".zattrs")):
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        else:
            entry.unlink()


def sources_of(dataset: xr.Dataset) -> set[str]:
    """Return the paths that a dataset was opened from, or that its Dask graph still reads."""
    described: tuple[Any, ...] = (dataset, *dataset.variables.values())
    paths = {each.encoding["source"] for each in described if "source" in each.encoding}
    graph: Any = dataset.__dask_graph__()
    for name, layer in graph.layers.items() if graph is not None else ():
        if name.startswith("original-"):  # Where `from_array` keeps the object that it reads.
            for held in layer.values():
                paths.update(_paths_behind(held))
    return paths


def _paths_behind(held: Any) -> Iterator[str]:
    """Look through the wrappers of Dask and xarray for our own reader or a Zarr array."""
    if isinstance(held, zarr.Array):
        if root := getattr(held.store, "root", None):
            yield str(Path(root, held.path).resolve())
    elif hasattr(held, "location"):
        yield held.location
    else:
        inner = (getattr(held, name, None) for name in ("value", "array", "_array"))
        if (wrapped := next((each for each in inner if each is not None), None)) is not None:
            yield from _paths_behind(wrapped)
