"""Progress, notices and advice: what running code reports besides its result.

Any layer calls `emit`. Where an event goes is decided by the caller, with `redirect`, and only for
its own thread and the tasks that it starts. By default `Advice` becomes an `AdviceWarning`, a
`Notice` goes to the logger "facetflow", and `Progress` is dropped.
"""

import contextlib
import functools
import inspect
import logging
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

from facetflow.errors import AdviceWarning, printable


@dataclass(frozen=True)
class Progress:
    """How far one pass over the image is. A pass's last event has `done == total`.

    Attributes
    ----------
    stage : str
        The pass's name, such as "finding voids" or "computing tiles".
    done, total : int
        In pixels.
    reused_tiles : int
        The tiles that an earlier run finished; `total` leaves them out.

    Examples
    --------
    >>> np.save("image.npy", np.eye(64))
    >>> seen = []
    >>> result = ff.run("relax", "image.npy", "relaxed.zarr", progress=seen.append)
    >>> seen[-1].stage, seen[-1].done
    ('computing tiles', 4096)
    """

    stage: str
    done: int
    total: int
    reused_tiles: int = 0


@dataclass(frozen=True)
class Notice:
    """The reason for a delay, such as a kernel that has to be compiled."""

    message: str


@dataclass(frozen=True)
class Advice:
    """Something about the result that the user should check."""

    message: str


Event: TypeAlias = Progress | Notice | Advice
Listener: TypeAlias = Callable[[Event], None]
Kind = TypeVar("Kind", Progress, Notice, Advice)


def ignore(value: object) -> None:
    """A callback that does nothing."""


def _default_listener(event: Event) -> None:
    if isinstance(event, Advice):
        level = _stack_level_of_caller()
        warnings.warn(printable(event.message), AdviceWarning, stacklevel=level)
    elif isinstance(event, Notice):
        logging.getLogger("facetflow").warning("%s", printable(event.message))


def _stack_level_of_caller() -> int:
    """Return the `stacklevel` of the nearest frame outside facetflow, for a warning to name."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("facetflow.", "contextlib")):
        level, frame = level + 1, frame.f_back
    return level


_listener: ContextVar[Listener] = ContextVar("listener", default=_default_listener)


def emit(event: Event) -> None:
    _listener.get()(event)


def advise(messages: Iterable[str]) -> None:
    for message in messages:
        emit(Advice(message))


def redirect(
    kind: type[Kind], callback: Callable[[Kind], object]
) -> contextlib.AbstractContextManager[None]:
    """Send the events of one type to a callback, inside a `with` block."""
    outer = _listener.get()

    def listener(event: Event) -> None:
        if isinstance(event, kind):
            callback(event)
        else:
            outer(event)

    return _listening(listener)


def without_repeats() -> contextlib.AbstractContextManager[None]:
    """Pass on each `Advice` only the first time, as many tiles may give the same."""
    return redirect(Advice, functools.cache(_listener.get()))


def observe(callback: Listener) -> contextlib.AbstractContextManager[None]:
    """Show every event to a callback, and then send it where it would have gone."""
    outer = _listener.get()

    def listener(event: Event) -> None:
        callback(event)
        outer(event)

    return _listening(listener)


@contextlib.contextmanager
def _listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def track(stage: str, total: int, reused_tiles: int = 0) -> Iterator[Callable[[int], None]]:
    """Emit the `Progress` of one pass. Yields a function to which any thread adds pixels done."""
    listener, lock, done = _listener.get(), threading.Lock(), 0

    def advance(pixels: int) -> None:
        nonlocal done
        with lock:
            done += pixels
            if pixels and done < total:  # A task that runs twice counts twice.
                listener(Progress(stage, done, total, reused_tiles))

    if total:
        listener(Progress(stage, 0, total, reused_tiles))
    try:
        yield advance
    finally:
        with lock:
            done = total  # Silences the tasks that are still running after a failure.
    listener(Progress(stage, total, total, reused_tiles))
