"""`status --watch`: follow a job until it ends."""

import dataclasses
import shutil
import sys
import time

from facetflow import strict_json
from facetflow.errors import JobError
from facetflow.jobs.status import Status, status
from facetflow.tables import plain

SECONDS_BETWEEN_LOOKS, SECONDS_BETWEEN_LINES = 1.0, 30.0


def show(found: Status, as_json: bool) -> str:
    return strict_json.dumps(dataclasses.asdict(found), indent=2) if as_json else str(found)


def watch_job(target: str, as_json: bool) -> None:
    """Report on standard error while the job runs, and then print its last status.

    A terminal has one line that is rewritten. A log gets a line for each change of stage.
    """
    is_terminal, said, shown, due = sys.stderr.isatty(), set[str](), None, 0.0
    start, end = ("\r\x1b[K", "") if is_terminal else ("", "\n")
    try:
        while (found := status(target)).state == "running":
            for warning in (each for each in found.warnings if each not in said):
                print(f"{start}warning: {plain(warning)}", file=sys.stderr)
                said.add(warning)
            news = found.stage, bool(found.message)
            if is_terminal or news != shown or time.monotonic() >= due:
                width = shutil.get_terminal_size().columns - 1 if is_terminal else None
                print(start + found.summary[:width], end=end, file=sys.stderr, flush=True)
                shown, due = news, time.monotonic() + SECONDS_BETWEEN_LINES
            time.sleep(SECONDS_BETWEEN_LOOKS)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("no longer watching; the job goes on") from None
    finally:
        print(start, end="", file=sys.stderr, flush=True)
    print(show(found, as_json))
    if found.state != "finished":
        raise JobError(f"the job for {found.target} has {found.state}")
