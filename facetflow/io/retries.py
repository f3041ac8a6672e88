"""Retry storage operations after transient errors, such as a timeout or a stale NFS handle."""

import errno
import re
import struct
import time
import zipfile
import zlib
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import TypeVar

from facetflow.errors import DeniedError, JobError, redact

Result = TypeVar("Result")
PAUSES = (0.1, 0.5, 2.0, 5.0, 15.0)  # In seconds, before each further attempt.
TRANSIENT_ERRNOS = {errno.EIO, errno.EAGAIN, errno.EBUSY, errno.ESTALE, errno.ETIMEDOUT}
PERMANENT_STATUSES = {400, 401, 403, 404, 405, 411, 413, 416, 501}  # Of HTTP.
ANSWERS = FileNotFoundError | FileExistsError | IsADirectoryError | NotADirectoryError | JobError
# Each driver has errors of its own. These kinds come from code or from data instead.
NOT_OF_STORAGE = (
    ArithmeticError
    | AssertionError
    | AttributeError
    | CancelledError
    | LookupError
    | MemoryError
    | RuntimeError
    | SyntaxError
    | TypeError
    | ValueError
    | Warning
    | struct.error
    | zipfile.BadZipFile
    | zlib.error
)
NETWORK_LIBRARIES = ("aiohttp", "aiobotocore", "azure", "botocore", "fsspec")


def with_retries(
    url: str, action: Callable[[], Result], reconnect: Callable[[Exception], bool] | None = None
) -> Result:
    """Return the result of an action on a path or URL, repeating it after transient errors.

    `reconnect` may drop the connection after an error, and returns whether a new one may help.
    """
    is_remote, pauses = "://" in url, iter(PAUSES)
    while True:
        try:
            return action()
        except Exception as error:
            if not _is_failure(error, is_remote):
                raise
            is_new = bool(reconnect and reconnect(error))
            pause = next(pauses, None) if is_new or _is_transient(error, is_remote) else None
            if pause is None and not is_remote:
                raise
            if pause is None:
                kind = DeniedError if is_denial(error) else JobError
                raise kind(redact(f"cannot use {url} ({error})")) from None
        time.sleep(pause)


def http_status(error: BaseException) -> int | None:
    """Return the status of the answer behind a driver's error, if there was one."""
    for each in (error, error.__cause__):
        if isinstance(response := getattr(each, "response", None), dict):  # botocore's.
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        for name in ("status", "status_code", "code"):
            if isinstance(status := getattr(each, name, None), int):
                return status
    return None


def is_denial(error: Exception) -> bool:
    is_of_login = re.search("Credentials|Authentication", type(error).__name__)
    return isinstance(error, PermissionError) or bool(is_of_login) or http_status(error) == 403


def _is_failure(error: Exception, is_remote: bool) -> bool:
    if isinstance(error, ANSWERS):
        return False
    is_of_network = type(error).__module__.startswith(NETWORK_LIBRARIES)
    is_of_driver = is_remote and (is_of_network or not isinstance(error, NOT_OF_STORAGE))
    return isinstance(error, OSError) or is_of_driver


def _is_transient(error: Exception, is_remote: bool) -> bool:
    if not is_remote:
        return getattr(error, "errno", None) in TRANSIENT_ERRNOS
    if "RequestTimeout" in repr(error.__cause__):  # S3 gives this the status 400.
        return True
    return not is_denial(error) and http_status(error) not in PERMANENT_STATUSES
