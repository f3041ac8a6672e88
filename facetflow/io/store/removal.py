"""Delete a folder of very many files by the workers, so that the client does not wait for each."""

import functools
from collections.abc import Iterator, Sequence

from facetflow.io.locations import Location
from facetflow.io.store.lease import Lease
from facetflow.tiling.executors import Executor
from facetflow.tiling.passes import batched

MANY_FILES = 256  # For fewer, tasks would cost more than they save.
LEAST_PARTS = 8  # In a task.
MOST_LISTED = 200  # The client looks into so many folders.


def remove_folder(folder: Location, lease: Lease, executor: Executor | None) -> None:
    """Remove a file, or a folder with all in it, if it is there."""
    if executor:
        parts = list(_parts(folder))
        size = 1 + max(len(parts) // executor.expected_workers, LEAST_PARTS)
        list(executor.map(functools.partial(_remove, lease), batched(parts, size)))
    lease.remove(folder)


def _parts(folder: Location) -> Iterator[Location]:
    """Yield what makes up a folder, from as far down as a few listings reach."""
    pending = [folder]
    for _ in range(MOST_LISTED):
        if pending:
            first = pending.pop(0)
            inside = [first / name for name in first.children()]
            # A store lists a file as its own child. Rows of a grid are numbered.
            is_file = [each.name for each in inside] == [first.name]
            yield from (each for each in inside if each.name.isdecimal() and not is_file)
            pending += [each for each in inside if not each.name.isdecimal() and not is_file]
    yield from pending


def _remove(lease: Lease, parts: Sequence[Location]) -> None:
    for part in parts:
        lease.remove(part)
