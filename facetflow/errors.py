"""The exceptions and warnings of facetflow. A message is one line, with the cause and a remedy."""

import contextlib
import difflib
import importlib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from types import ModuleType


class InputError(ValueError):
    """An argument, image or path that cannot be used. The command exits with status 2."""


class SourceNotFoundError(InputError, FileNotFoundError):
    """Nothing is at the source's path."""


class TargetExistsError(InputError, FileExistsError):
    """Writing to the target would destroy something."""


class AmbiguousError(InputError):
    """A source holds several images, and none was named. `choices` lists their names."""

    def __init__(self, message: str, choices: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.choices = choices


class UnnamedAxesError(InputError):
    """A source does not name its axes, and its shape does not show which are the image plane."""


class DamagedChunkError(InputError):
    """A stored chunk cannot be decoded."""


class JobError(OSError):
    """A job that had begun cannot go on. The command exits with status 1, and can be repeated."""


class DeniedError(JobError):
    """A server refuses a request. Some refuse every request for a file that does not exist."""


class AdviceWarning(UserWarning):
    """The call succeeded, but its result may not be what was meant."""


class UnfinishedWarning(UserWarning):
    """The result being opened was not written to its end."""


def unknown_name(kind: str, name: object, known: Iterable[object]) -> InputError:
    """Return the error for a name that is not among the known ones, suggesting the closest."""
    names = [str(each) for each in known]
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    return InputError(f"unknown {kind} {name!r}{hint}; choose from {', '.join(names)}")


def import_optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}; install facetflow with its [{extra}] extra"
        ) from error


def printable(text: str) -> str:
    """Escape what a terminal would obey or hide: control characters, line breaks and the like."""
    kept = ("Zs", "Co", "Cn")  # Spaces, and letters that this Python does not know.
    return "".join(
        each if each.isprintable() or unicodedata.category(each) in kept else ascii(each)[1:-1]
        for each in text
    )


def redact(text: str) -> str:
    """Remove passwords and query strings, which hold signatures, from the URLs in a text."""
    text = re.sub(r"(://)[^/\s]*@", r"\1", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", text)


@contextlib.contextmanager
def noting(place: str) -> Iterator[None]:
    """Add a note of where it arose to an error that is not facetflow's own."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, InputError | JobError):
            error.add_note(place)
        raise
