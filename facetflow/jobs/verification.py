"""`verify`: check a stored result against the checksums that were recorded when it was written."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from facetflow import tables
from facetflow.errors import InputError, SourceNotFoundError, printable
from facetflow.io.formats import archives
from facetflow.io.formats.ome_zarr.plate_writer import PlateStore
from facetflow.io.formats.ome_zarr.plates import is_plate
from facetflow.io.formats.single_file import SingleFileStore
from facetflow.io.formats.zarr.writer import ZarrStore
from facetflow.io.locations import Location, Place, StorageOptions
from facetflow.io.output_options import EACH_OUTPUT
from facetflow.io.reading import is_begun
from facetflow.io.shared_storage import check_shared_storage
from facetflow.io.store.batch import is_batch
from facetflow.io.store.damage import Damage
from facetflow.io.store.report import unfinished
from facetflow.io.store.status import ResultStatus
from facetflow.io.writing import store_type, type_of_file
from facetflow.jobs import cluster
from facetflow.jobs.cluster import ClientLike
from facetflow.jobs.options import COUNT


@dataclass(frozen=True)
class Verification(tables.Report):
    """What `verify` found. It is true only if the result has checksums, and matches them.

    Attributes
    ----------
    result : str
        The result's path or URL, without credentials.
    has_checksums : bool
        Whether any were stored with it. Without them, nothing was checked.
    damaged : list of Damage
        Each part that is not as it was written, with its `path` inside the result; its `problem`,
        which is "changed", "missing", "added" or "unreadable"; and the `box` that it holds, as
        slices in pixels, or None.

    Examples
    --------
    >>> ff.save(ff.smooth(np.eye(64)), "kept.zarr", overwrite=True)
    >>> found = ff.verify("kept.zarr")
    >>> found.ok, found.damaged
    (True, [])
    """

    result: str
    has_checksums: bool
    damaged: list[Damage]

    @property
    def ok(self) -> bool:
        """Whether the result has checksums, and matches them."""
        return self.has_checksums and not self.damaged

    def __bool__(self) -> bool:
        return self.ok

    @property
    def verdict(self) -> str:
        """The outcome in one sentence."""
        if not self.has_checksums:
            return f"{self.result} has no checksums, so it cannot be verified"
        if self.damaged:
            return f"{self.result} is damaged; repeat its job with --repair, or save it anew"
        return f"{self.result} is intact"

    def __str__(self) -> str:
        return "\n".join(map(printable, [*map(str, self.damaged), self.verdict]))

    def _repr_html_(self) -> str:
        damage = tables.named_rows("damage", list(map(str, self.damaged)))
        return tables.as_html("Verification", [tables.Table([("verdict", self.verdict), *damage])])


def verify(
    result: Place,
    client: ClientLike | None = None,
    *,
    workers: int | None = None,
    scheduler: str | Path | None = None,
    storage_options: StorageOptions | None = None,
) -> Verification:
    """Read a finished result, and report each part that differs from what was written.

    Nothing is changed. To mend a result, repeat the `run` that made it with `repair=True`.

    Parameters
    ----------
    result : path, URL or Zarr store
        What `run` or `save` wrote, in any format. A Zarr result may since have been zipped.
    client, workers, scheduler, storage_options
        As for `run`.

    Returns
    -------
    Verification
        True if the result is intact.

    Examples
    --------
    >>> ff.save(ff.relax(np.eye(8)), "clean.zarr")
    >>> bool(ff.verify("clean.zarr"))
    True
    """
    location = Location.of(result, storage_options)
    threads = None if workers is None else COUNT.check("workers", workers)
    attrs = {} if location.is_signed_link else ZarrStore.attributes(location)
    if not attrs and (zipped := archives.zarr_store_at(location)):
        location, attrs = zipped, ZarrStore.attributes(zipped)
    info = None if attrs else location.info()
    of_folder = PlateStore if is_plate(attrs) else ZarrStore
    kind = type_of_file(location) if info and info.is_file else of_folder
    if not (attrs or info) and is_batch(location):
        raise InputError("verify takes one result; to check a batch, repeat it with repair")
    if not (attrs or info) and EACH_OUTPUT in location.name:
        kind = store_type(location, result)
    status = ResultStatus.from_attributes(attrs or kind.attributes(location), location)
    if not (status and status.finished):
        children = location.children() if info and not info.is_file else []
        is_staged = not info and SingleFileStore.earlier_attributes(location)
        if status or is_staged or is_begun(location, info, children):
            raise unfinished(location)
        if attrs or info:
            raise InputError(f"{location} is not a facetflow result, or its header is damaged")
        if not kind.lost_files(location):
            raise SourceNotFoundError(f"{location} does not exist")
    with cluster.connect(client, scheduler, threads) as executor:
        check_shared_storage(executor, [location])
        damaged = kind.find_damage(location, executor)
    return Verification(str(location), damaged is not None, damaged or [])
