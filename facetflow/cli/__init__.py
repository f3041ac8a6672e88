"""The `facetflow` command. It loads the heavy libraries only once the arguments are right."""

import io
import signal
import sys
import warnings
from collections.abc import Sequence

from facetflow import events
from facetflow.cli.malloc_tuning import reuse_freed_memory
from facetflow.cli.parser import build_parser
from facetflow.cli.plugins import load_plugins
from facetflow.cli.short_start import shorten_start_and_end
from facetflow.errors import InputError, UnfinishedWarning, printable
from facetflow.terminal import say

REFUSED, FAILED, INTERRUPTED = 2, 1, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    _escape_what_cannot_be_encoded()
    try:
        with (
            warnings.catch_warnings(),
            events.redirect(events.Advice, _print_advice),
            events.without_repeats(),
        ):
            warnings.simplefilter("error", UnfinishedWarning)
            others = load_plugins(sys.argv[1:] if arguments is None else arguments)
            parsed = vars(
                build_parser(lists_plugins=others[:1] in (["-h"], ["--help"])).parse_args(others)
            )
            reuse_freed_memory()
            parsed.pop("command")(**parsed)
    except (InputError, UnfinishedWarning) as error:
        return _fail(str(error), REFUSED)
    except OSError as error:
        return _fail(str(error), FAILED)
    except KeyboardInterrupt as error:
        return _fail(str(error) or "interrupted; the same command finishes the job", INTERRUPTED)
    return 0


def script() -> int:
    """Run as a program of its own, where a batch system's request to stop acts like Ctrl-C."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    shorten_start_and_end()
    status = main()
    say("", sys.stderr, end="")  # A notice that could not be logged is still in the buffer.
    return status


def _escape_what_cannot_be_encoded() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _print_advice(advice: events.Advice) -> None:
    say(f"facetflow: warning: {printable(advice.message)}", sys.stderr)


def _fail(message: str, status: int) -> int:
    say(" ".join(["facetflow:", *map(printable, message.splitlines())]), sys.stderr)
    return status
