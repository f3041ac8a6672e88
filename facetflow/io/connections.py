"""The connections to servers that fsspec keeps, and their renewal."""

import time
import weakref

import fsspec

from facetflow.io import retries
from facetflow.io.urls import StorageOptions

# With a `max_concurrency` above 1, s3fs asks for each file's size before it reads it.
S3_OPTIONS, S3_CONFIG = {"max_concurrency": 1}, {"max_pool_connections": 64}
FRESH_SECONDS = 5  # A denial on a younger connection is not due to credentials that are outdated.
_first_used = weakref.WeakKeyDictionary[fsspec.AbstractFileSystem, float]()


def file_system(scheme: str, options: StorageOptions) -> fsspec.AbstractFileSystem:
    if scheme == "s3":
        configured = {**fsspec.config.conf.get("s3", {}), **options}
        config = S3_CONFIG | dict(configured.get("config_kwargs") or {})
        options = {**S3_OPTIONS, **configured, "config_kwargs": config}
    files = fsspec.filesystem(scheme, **options)
    _first_used.setdefault(files, time.monotonic())
    return files


def renew(files: fsspec.AbstractFileSystem, error: Exception) -> bool:
    """Drop a connection that may be broken, or may hold outdated credentials.

    The next one reads the credentials again. Return whether that may mend even a denial.
    """
    # The answer to HEAD has no text, so its status is all that shows an expired token.
    cause = f"{error} {error.__cause__}".lower()
    has_expired = "expired" in cause or (retries.http_status(error) == 400 and "head" in cause)
    is_old = time.monotonic() - _first_used.get(files, 0) > FRESH_SECONDS
    is_denied = retries.is_denial(error) or retries.http_status(error) == 401
    may_mend = has_expired or (is_denied and is_old)
    # Drivers without an event loop, such as SFTP's, have one socket and never open another.
    if may_mend or not (files.async_impl or is_denied):
        files.clear_instance_cache()
    return may_mend
