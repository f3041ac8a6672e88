"""Retry storage operations after transient errors, such as a timeout or a stale NFS handle."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

from facetflow.errors import DeniedError, JobError, redact

Result = TypeVar("Result")
PAUSES = (0.1, 0.5, 2.0, 5.0, 15.0)  # In seconds, before each further attempt.
TRANSIENT_ERRNOS = {errno.EIO, errno.EAGAIN, errno.EBUSY, errno.ESTALE, errno.ETIMEDOUT}
NETWORK_LIBRARIES = ("aiohttp", "aiobotocore", "botocore", "fsspec")


class Backoff:
    """The attempts at one operation on a path or URL."""

    def __init__(self, url: str) -> None:
        self._url, self._is_remote, self._pauses = url, "://" in url, iter(PAUSES)

    def pause_after(self, error: Exception) -> float:
        """Return the seconds to wait before the next attempt, or raise if there is to be none."""
        from_network = type(error).__module__.startswith(NETWORK_LIBRARIES)
        is_an_answer = isinstance(error, FileNotFoundError | FileExistsError | JobError)
        is_failure = not is_an_answer and (from_network or isinstance(error, OSError))
        pause = next(self._pauses, None) if is_failure and self._is_transient(error) else None
        if pause is not None:
            return pause
        if not (is_failure and self._is_remote):
            try:
                raise error
            finally:
                del error  # A cycle through the traceback would keep the callers' arrays alive.
        is_denied = isinstance(error, PermissionError) or getattr(error, "status", None) == 403
        kind = DeniedError if is_denied else JobError
        raise kind(redact(f"cannot use {self._url} ({error})")) from None

    def _is_transient(self, error: Exception) -> bool:
        if not self._is_remote:
            return getattr(error, "errno", None) in TRANSIENT_ERRNOS
        denied = isinstance(error, PermissionError) or "Credentials" in type(error).__name__
        return not denied and getattr(error, "status", None) not in (400, 401, 403)


def with_retries(url: str, action: Callable[[], Result]) -> Result:
    """Return the result of an action on a path or URL, repeating it after transient errors."""
    backoff = Backoff(url)
    while True:
        try:
            return action()
        except Exception as error:
            time.sleep(backoff.pause_after(error))
