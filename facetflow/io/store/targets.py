"""Decide whether a target may be written, so that nothing is ever lost."""

import json
import os
from collections.abc import Iterable

from facetflow.errors import InputError, TargetExistsError
from facetflow.io.locations import Location
from facetflow.io.store.status import NO_JOB, ROOT_FILES, ResultStatus, group_attributes
from facetflow.io.zarr_stores import is_icechunk

WORK_FOLDER = ".facetflow"  # Inside an unfinished result: its lease, checkpoints and scratch.
COMMAND_FILE = "command"  # In the work folder of a result that was begun with `overwrite`.
STRAY_FILES = (".DS_Store", "Thumbs.db", "desktop.ini", ".directory")  # From file browsers.
LONGEST_NAME = 255  # In bytes, on most file systems.
OTHERWISE = (
    "with other settings or code, or with a source or other raster that differs or has changed"
)


def check_writable(target: Location, sources: Iterable[Location]) -> None:
    """Raise an error unless a Zarr group can be written at a target without touching a source."""
    if target.is_http:
        raise InputError(f"cannot write to the web server at {target}; use a path or s3://")
    store = target.store_object
    if target.mount and (store is None or not store.supports_deletes):
        raise InputError(f"cannot write to {target}; it is an archive or a cache")
    check_apart_from_sources(target, sources)
    if not target.scheme:
        nearest = next(each for each in (target.path, *target.path.parents) if each.exists())
        if nearest == target.path and not nearest.is_dir():
            raise TargetExistsError(f"{target} is a file, not a facetflow result; choose another")
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"cannot write {target}: {nearest} is not a writable folder")


def holds_only_zarr_keys(target: Location) -> bool:
    """Return whether a store has no place for a work folder or for checksums."""
    return (store := target.store_object) is not None and is_icechunk(store)


def status_of(target: Location) -> ResultStatus | None:
    """Return the status of the result at a Zarr target, or raise if anything else is there."""
    attrs = group_attributes(target)
    if status := ResultStatus.from_attributes(attrs, target):
        return status
    names = {name for name in target.children() if not _is_stray(name)}
    if WORK_FOLDER in names:  # What Zarr leaves of a write that was cut off.
        names = {name for name in names if not name.endswith(".partial")}
    contents = {name: (target / name).read() or b"" for name in names.intersection(ROOT_FILES)}
    is_empty = not (attrs or names - {WORK_FOLDER, *ROOT_FILES})
    is_array = b'"shape"' in contents.get("zarr.json", b"")
    # A job's own folder, with metadata that a crash has ruined.
    is_ruined = WORK_FOLDER in names and not all(map(_is_json, contents.values()))
    if (is_empty and not is_array) or is_ruined:
        return None
    raise not_a_result(target)


def _is_stray(name: str) -> bool:
    return name in STRAY_FILES or name.startswith(("._", ".nfs"))


def _is_json(content: bytes) -> bool:
    try:
        json.loads(content)
    except ValueError:
        return False
    return True


def check_replaceable(
    target: Location, status: ResultStatus, job: str, superseded: str, repair: bool
) -> None:
    """Raise an error unless a result that is not resumed may be replaced without `overwrite`."""
    if status.finished and not repair:
        raise already_finished(target, is_of_this_job=status.job == job)
    if status.finished or status.job not in (superseded, NO_JOB):
        raise TargetExistsError(
            f"{target} was begun {OTHERWISE}; repeat that job to finish it, or pass overwrite"
        )


def check_variable_names(names: Iterable[object]) -> None:
    """Refuse a name that cannot be that of a folder of its own inside a result."""
    for name in map(str, names):
        is_reserved = name in ("", ".", "..", ".zarray", WORK_FOLDER, *ROOT_FILES)
        is_too_long = len(name.encode(errors="replace")) > LONGEST_NAME
        has_marks = any(each in "/\\\n\r\0" or "\ud800" <= each <= "\udfff" for each in name)
        if is_reserved or is_too_long or has_marks:
            raise InputError(f"a variable cannot be stored under the name {name!r}; rename it")


def not_a_result(target: Location) -> TargetExistsError:
    return TargetExistsError(f"{target} exists and is not a facetflow result; choose another")


def already_finished(target: Location, is_of_this_job: bool = True) -> TargetExistsError:
    made = "with the same settings" if is_of_this_job else OTHERWISE
    return TargetExistsError(
        f"{target} holds a finished result, made {made}; pass overwrite to replace it "
        "(--overwrite, or overwrite=True)"
    )


def check_apart_from_sources(target: Location, sources: Iterable[Location]) -> None:
    if any(target.is_within(source) or source.is_within(target) for source in sources):
        raise TargetExistsError(
            f"{target} is, holds or lies inside the source or another input; choose another"
        )


def staging_location(target: Location) -> Location:
    """Return the Zarr store in which a result that is a single file is computed."""
    return target.beside(f"{target.name}.unfinished.zarr")
