"""Decide whether a target may be written, so that nothing is ever lost."""

import os
from collections.abc import Collection, Iterable

from facetflow.errors import InputError, TargetExistsError
from facetflow.io.locations import Location
from facetflow.io.store.status import NO_JOB, ROOT_FILES, ResultStatus, group_attributes

WORK_FOLDER = ".facetflow"  # Inside an unfinished result: its lease, checkpoints and scratch.


def check_target(
    target: Location, sources: Iterable[Location], jobs: Collection[str], *, overwrite: bool
) -> ResultStatus | None:
    """Return the status of any result at a Zarr target, or raise if it may not be written.

    Without `overwrite`, only an unfinished result of one of `jobs` may be. Nothing is changed.
    """
    if target.is_http:
        raise InputError(f"cannot write to the web server at {target}; use a path or s3://")
    check_apart_from_sources(target, sources)
    if not target.scheme:
        nearest = next(each for each in (target.path, *target.path.parents) if each.exists())
        if nearest == target.path and not nearest.is_dir():
            raise TargetExistsError(f"{target} is a file, not a facetflow result; choose another")
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"cannot write {target}: {nearest} is not a writable folder")
    status = ResultStatus.from_attributes(group_attributes(target), target)
    if status is None:
        if (names := set(target.children())) and not _was_just_begun(names):
            raise not_a_result(target)
    elif not overwrite and status.finished:
        raise already_finished(target)
    elif not overwrite and status.job not in (*jobs, NO_JOB):
        raise TargetExistsError(
            f"{target} was begun with other settings, or with a source, mask or other raster that "
            "differs or has changed; repeat that job to finish it, or pass overwrite"
        )
    return status


def _was_just_begun(names: set[str]) -> bool:
    """Return whether a folder holds only what a job writes before its status."""
    others = names - {WORK_FOLDER, *ROOT_FILES}
    return WORK_FOLDER in names and all(name.endswith(".partial") for name in others)


def not_a_result(target: Location) -> TargetExistsError:
    return TargetExistsError(f"{target} exists and is not a facetflow result; choose another")


def already_finished(target: Location) -> TargetExistsError:
    return TargetExistsError(f"{target} holds a finished result; pass overwrite to replace it")


def check_apart_from_sources(target: Location, sources: Iterable[Location]) -> None:
    if any(target.is_within(source) or source.is_within(target) for source in sources):
        raise TargetExistsError(
            f"{target} is, holds or lies inside the source or another input; choose another"
        )


def staging_location(target: Location) -> Location:
    """Return the Zarr store in which a result that is a single file is computed."""
    return target.parent / f"{target.name}.unfinished.zarr"
