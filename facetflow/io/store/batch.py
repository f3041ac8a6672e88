"""A target with `{name}`: a result for each file of a source, a table of them, and their state."""

import csv
import io
import json
import posixpath
import re
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, field, fields
from pathlib import PurePosixPath
from typing import Literal, NamedTuple

from facetflow import events
from facetflow.errors import InputError, TargetExistsError
from facetflow.io.locations import Location
from facetflow.io.output_options import EACH_OUTPUT
from facetflow.io.store.result import job_digest
from facetflow.raster.arrays import Attributes, JsonObject

NAME, FOLDER = "{name}", "{folder}"
PLACEHOLDER = re.compile(r"\{name\}|\{folder\}/?")
ENDINGS = re.compile(r"(?<=.)(\.ome)?\.[^.]+?(\.gz|\.zip)?$", re.IGNORECASE)
STATE_FILE = "state.json"


class Member(NamedTuple):
    """One source of a batch."""

    path: str  # From the folder of them all.
    source: Location
    target: Location

    def files(self, outputs: Iterable[str]) -> list[Location]:
        """Return those of its result, given what stands for `{output}` if its target has that."""
        return [file_of(self.target, each) for each in outputs] or [self.target]

    def origin(self, operations: Sequence[str]) -> str:
        """Return the mark of its result, which outlasts a move of both and a change of settings."""
        return job_digest(posixpath.relpath(self.source.url, self.target.parent.url), operations)


@dataclass(frozen=True)
class BatchFile:
    """A row of a batch's table.

    Attributes
    ----------
    source, target : str
        The paths from the folder of the sources, and from that of the table.
    state : {"finished", "skipped", "outside", "failed"}
        A file is skipped if an earlier run has finished it. One that lies outside the bounds
        or the cutline has no result.
    message : str
        Why it failed.
    noise : float or None
        The median level of the noise that `denoise` found, in the image's units.
    found, warnings : list of str
        What the steps found, and the advice that they gave.
    """

    source: str
    target: str
    state: Literal["finished", "skipped", "outside", "failed"]
    message: str = ""
    noise: float | None = None
    found: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def is_batch(target: Location | None) -> bool:
    return target is not None and NAME in target.url


def file_of(target: Location, output: str) -> Location:
    return target.beside(target.name.replace(EACH_OUTPUT, output))


def advise_on_placeholders(target: Location) -> None:
    """Warn of those of a batch in the target of a single result."""
    if mark := PLACEHOLDER.search(target.url):
        use = f"only a job with {NAME} in its target fills it in"
        events.advise([f"{mark[0].rstrip('/')} stays in the name {target} as it is; {use}"])


class BatchTarget:
    """Like a format, it tells `status` where a job keeps its lease, and whether it has finished."""

    @staticmethod
    def folder(target: Location) -> Location:
        """Return the one that holds all the results."""
        while NAME in target.url or FOLDER in target.url:
            target = target.parent
        return target

    @classmethod
    def table(cls, target: Location) -> Location:
        """It is named after the target, as several batches may share a folder."""
        name = target.path_from(cls.folder(target)).replace(f"{FOLDER}/", "").replace(NAME, "batch")
        return cls.folder(target) / f"{re.sub('[{}]', '', name).replace('/', '_')}.csv"

    @classmethod
    def working_location(cls, target: Location) -> Location:
        return cls.folder(target) / f".facetflow-{cls.table(target).name.removesuffix('.csv')}"

    @classmethod
    def state(cls, target: Location) -> JsonObject:
        """Return what the last run recorded. It only saves time, so damage does no harm."""
        try:
            return dict(json.loads((cls.working_location(target) / STATE_FILE).read() or b"{}"))
        except (ValueError, TypeError):
            return {}

    @classmethod
    def attributes(cls, target: Location) -> Attributes:
        return dict(cls.state(target).get("attributes", {}))

    @classmethod
    def members(cls, target: Location, root: Location, paths: Iterable[str]) -> list[Member]:
        """Give each source its target."""
        folder, pattern = cls.folder(target), target.path_from(cls.folder(target))
        return [Member(p, root / p, folder / _filled_in(pattern, PurePosixPath(p))) for p in paths]


def check_apart(members: Sequence[Member], outputs: Sequence[str]) -> None:
    """Refuse a file that two sources would write, or that is another source."""
    sources = {each.source.url.casefold(): each for each in members}  # Some disks ignore the case.
    writers = dict[str, Member]()
    for each in members:
        for file in each.files(outputs):
            if (first := writers.setdefault(file.url.casefold(), each)) != each:
                raise InputError(
                    f"{first.path} and {each.path} would share a target, {file}; choose the "
                    f"sources with a pattern, or part them with {FOLDER}/ or {NAME}/ in the target"
                )
            if (other := sources.get(file.url.casefold(), each)) != each:
                raise TargetExistsError(
                    f"the result of {each.path} would replace the source {other.path}, which no "
                    "batch of these operations made from it; move that, or choose another target"
                )


def _filled_in(pattern: str, path: PurePosixPath) -> str:
    """One pass fills in all placeholders, so that no file's name is read as one."""
    path = path.parent if path.name.lower() == "hdr.adf" else path
    name, folder = ENDINGS.sub("", path.name), path.parent.as_posix()
    if (
        not name.strip(".")
        or ".." in path.parts
        or (EACH_OUTPUT in pattern and EACH_OUTPUT in str(path))
    ):
        raise InputError(f"no target can be named after {path}; rename it, or give its own folder")

    def value(mark: re.Match[str]) -> str:
        if mark[0] == NAME:
            return name
        return "" if folder == "." else folder + mark[0].removeprefix(FOLDER)

    return PLACEHOLDER.sub(value, pattern)


def as_csv(rows: Sequence[BatchFile]) -> bytes:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(each.name for each in fields(BatchFile))
    writer.writerows(map(_cell, astuple(row)) for row in rows)
    return text.getvalue().encode("utf-8", "backslashreplace")


def _cell(value: object) -> object:
    """A spreadsheet would run a text that begins like a formula."""
    text = "; ".join(value) if isinstance(value, list) else value
    return f"'{text}" if isinstance(text, str) and re.match(r"\s*[-+=@]|[\t\r]", text) else text
