"""Tell the kinds of URL apart, and bring one into the form that a `Location` holds."""

import base64
import re
from collections.abc import Mapping
from typing import Any, TypeAlias
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import fsspec

from facetflow.errors import InputError, import_optional, redact

CLOUD_EXTRA = {"s3": "s3fs", "http": "aiohttp", "https": "aiohttp"}  # The drivers that it brings.

StorageOptions: TypeAlias = Mapping[str, Any]  # Whatever fsspec takes for the URL's scheme.


def is_url(text: str) -> bool:
    """A scheme of one letter would be a Windows drive."""
    return bool(re.match(r"\w\w+://", text))


def is_chained(text: str) -> bool:
    """Return whether a URL lies within another, as in `zip://image.zarr::s3://bucket/a.zip`."""
    has_chain = re.match(r"\w\w+(://[^:]*)?::", text)
    return bool(has_chain) and "://" in text and not text.startswith("http")


def local_path(url: str) -> str | None:
    """Return the path that a `file://` URL names, or None for any other scheme."""
    is_local = url.lower().startswith(("file://", "local://"))
    return url2pathname(urlsplit(url).path) if is_local else None


def parse(text: str, options: StorageOptions) -> tuple[str, StorageOptions]:
    """Return a URL in its one spelling, and its options. Any login moves into those."""
    scheme, _, rest = text.partition("://")
    scheme, settings = {"s3a": "s3"}.get(scheme.lower(), scheme.lower()), dict(options)
    kind, authority = _file_system_type(scheme, text), re.split("[/?]", rest, maxsplit=1)[0]
    login, _, host = authority.rpartition("@")
    path = rest.removeprefix(authority)
    if scheme in ("http", "https"):
        name, mark, query = path.partition("?")
        path = name.rstrip("/") + mark + query
        if login:
            basic = base64.b64encode(unquote(login).encode()).decode()
            settings["headers"] = {**settings.get("headers", {}), "Authorization": f"Basic {basic}"}
    elif scheme == "s3":
        if login:
            raise InputError("put S3 credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
        path = path.rstrip("/")
    else:
        settings, path = kind._get_kwargs_from_urls(text) | settings, path.rstrip("/")
        host = host if ":" in login else authority  # Without a password, it may be a container.
    # SFTP's driver keeps no listings, and hands every option to paramiko.
    settings |= {} if scheme in ("sftp", "ssh") else {"use_listings_cache": False}
    return f"{scheme}://{host}{path}", settings


def _file_system_type(scheme: str, url: str) -> type[fsspec.AbstractFileSystem]:
    if scheme in CLOUD_EXTRA:
        import_optional(CLOUD_EXTRA[scheme], "cloud", f"reaching {redact(url)}")
    try:
        return fsspec.get_filesystem_class(scheme)
    except ImportError as error:
        raise InputError(f"cannot reach {redact(url)} ({error})") from None
    except ValueError:
        raise InputError(
            f"cannot reach {redact(url)}; use a path, or a URL that fsspec knows, such as s3://"
        ) from None
