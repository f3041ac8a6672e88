"""How facetflow refuses bad input: one line that names the cause and the remedy."""

import difflib
import importlib
from collections.abc import Iterable, Sequence
from typing import Any


class InputError(ValueError):
    """An argument, image or path that cannot be used. The command exits with status 2."""


class SourceNotFoundError(InputError, FileNotFoundError):
    """Nothing is at the source's path."""


class TargetExistsError(InputError, FileExistsError):
    """Writing to the target would destroy something."""


class AmbiguousError(InputError):
    """A source holds several images, and none was named."""

    def __init__(self, message: str, choices: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.choices = choices


class JobError(OSError):
    """A job that had begun cannot go on. The command exits with status 1, and can be repeated."""


class UnfinishedWarning(UserWarning):
    """The result being opened was not written to its end."""


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """Return the refusal of a name, with the nearest valid one."""
    names = [str(each) for each in known]
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    return InputError(f"unknown {kind} {name!r}{hint}; choose from {', '.join(names)}")


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}; install facetflow with its [{extra}] or [all] extra"
        ) from error
