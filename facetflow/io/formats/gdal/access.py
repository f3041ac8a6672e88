"""Open a file with GDAL wherever it lies: on a disk, a server or a bucket, or in an archive."""

import contextlib
import functools
import io
import logging
import posixpath
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import IO, TYPE_CHECKING, Literal, cast

from facetflow.errors import InputError, import_optional, redact
from facetflow.io.formats.gdal import s3
from facetflow.io.locations import Location
from facetflow.raster.boxes import Box

if TYPE_CHECKING:
    from rasterio import DatasetReader

SETTINGS = {
    "GDAL_CACHEMAX": 64 * 2**20,  # Tiles are read once, and no plan counts a larger cache.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # That way of reading overlooks a cut file,
    "GDAL_ONE_BIG_READ": "NO",  # and so does this one.
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",  # Nothing is written beside a source,
    "CPL_VSIL_GZIP_SAVE_INFO": "NO",  # and nothing is kept of one that may change.
}
REMOTE_SETTINGS = {
    "CPL_VSIL_CURL_USE_HEAD": "NO",  # A URL that is signed for GET is refused for HEAD.
    "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/:/vsis3/",
    "GDAL_HTTP_CONNECTTIMEOUT": "30",
    "GDAL_HTTP_LOW_SPEED_TIME": "60",  # By default, GDAL waits for a silent server for ever.
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_MAX_RETRY": "6",
    "GDAL_HTTP_RETRY_DELAY": "0.2",
}
LOGGERS = ("rasterio._env", "rasterio._err", "rasterio.env")
SECRETS = ("Authorization", "AWS_SECRET", "AWS_SESSION")
# fsspec's files are shown to GDAL below such folders, so that a VRT's paths can lead upwards.
DEPTH = "/".join("_" * 8)


@dataclass(frozen=True)
class GdalFile:
    """A raster by name. Each read opens it anew, as handles neither pickle nor suit threads."""

    location: Location
    archive: Literal["", "gzip", "zip"] = ""  # What kind of archive the location is, if any.
    member: str = ""  # The raster's path in a zip archive.
    may_have_sidecars: bool = True  # If not, a server is not asked for them.
    auxiliary: bytes = b""  # Its .aux.xml, if GDAL is to take that from here.

    def __str__(self) -> str:
        return str(self.location / self.member)

    @property
    def takes_xml(self) -> bool:
        """Whether GDAL can find the sources of a VRT here by the name of its folder."""
        location = self.location
        is_known = location.is_http or s3.suits_gdal(location) or not location.scheme
        return is_known and not location.is_signed_link and self.archive != "gzip"

    @contextlib.contextmanager
    def open(self, level: int = 0, xml: str = "", **options: object) -> Iterator["DatasetReader"]:
        """`xml` takes the place of a VRT's own, and `options` are those of the driver."""
        with self.left_open(level, xml, **options) as raster, raster:
            yield raster

    @contextlib.contextmanager
    def left_open(self, level: int, xml: str, **options: object) -> Iterator["DatasetReader"]:
        """Like `open`, but only GDAL's settings end with the context."""
        rasterio = import_optional("rasterio", "geo", f"reading {self}")
        options |= {"overview_level": level - 1} if level else {}
        location, settings, opener = self.location, SETTINGS | REMOTE_SETTINGS, None
        failures: list[Exception] = []
        name, sidecars = location.url, "TRUE"  # GDAL then asks for each by name.
        if location.is_http and not self.auxiliary:
            headers = (f"{k}: {v}" for k, v in location.options.get("headers", {}).items())
            name = f"/vsicurl/{name}"
            settings["GDAL_HTTP_HEADERS"] = "\r\n".join([*headers, ""])
        elif s3.suits_gdal(location) and not self.auxiliary:
            name, sidecars = name.replace("s3://", "/vsis3/", 1), "FALSE"  # It lists the folder.
            settings |= s3.settings(location)
        elif location.scheme:
            if self.archive:
                raise InputError(f"an archive cannot be read from {location}; download it first")
            name, opener = f"{DEPTH}/{location.name}", functools.partial(_open_near, self, failures)
        if location.scheme:
            looks = self.may_have_sidecars and (self.member or not location.is_signed_link)
            settings["GDAL_DISABLE_READDIR_ON_OPEN"] = sidecars if looks else "EMPTY_DIR"
        if self.archive:
            name = f"/vsizip/{{{name}}}/{self.member}" if self.member else f"/vsigzip/{name}"
        if xml:  # GDAL follows a link to a VRT before it resolves the paths in that.
            is_path = not (location.scheme or self.archive)
            folder = location.path.resolve().parent if is_path else posixpath.dirname(name)
            name, options["ROOT_PATH"] = xml, str(folder)
        with gdal_settings(settings):
            try:
                yield rasterio.open(name, opener=opener, **options)
            finally:
                if failures:
                    raise failures[0]


@contextlib.contextmanager
def gdal_settings(settings: Mapping[str, object]) -> Iterator[None]:
    """A context in which GDAL has these settings, logs no secret, and accepts a plain picture.

    rasterio takes AWS keys only from a session, and by default starts one of boto3 each time, which
    takes longer than reading a tile.
    """
    import rasterio.session

    keys = {name: value for name, value in settings.items() if name.startswith("AWS_")}
    session = rasterio.session.DummySession()
    session.get_credential_options = lambda: keys
    others = {name: value for name, value in settings.items() if name not in keys}
    # Each thread adds filters of its own, and takes them away. `catch_warnings` suits only one.
    filters = cast(list[object], warnings.filters)
    no_place = ("ignore", None, rasterio.errors.NotGeoreferencedWarning, None, 0)
    without_secrets = functools.partial(_without_secrets)
    with contextlib.ExitStack() as undo:
        filters.insert(0, no_place)
        undo.callback(filters.remove, no_place)
        for logger in map(logging.getLogger, LOGGERS):
            logger.addFilter(without_secrets)
            undo.callback(logger.removeFilter, without_secrets)
        with rasterio.Env(session=session, **others):
            yield


def window_of(box: Box) -> tuple[tuple[int, int], ...]:
    """Return a box's rows and columns as rasterio takes them."""
    return tuple((each.start, each.stop) for each in box[-2:])


def near(location: Location, path: str) -> Location:
    """Return the file at a path from the folder of another."""
    url = location.url.removesuffix(location.name)
    for part in path.split("/"):
        url = (url[:-1].rpartition("/")[0] if part == ".." else url + part) + "/"
    return replace(location, url=url[:-1])


def _open_near(file: GdalFile, failures: list[Exception], name: str, mode: str = "rb") -> IO[bytes]:
    """Open a raster, or a sidecar or tile that GDAL asks for, on any of fsspec's file systems."""
    if name == "test":  # rasterio's trial of the opener.
        raise FileNotFoundError(name)
    path = posixpath.relpath(f"/{name}", f"/{DEPTH}")
    if file.auxiliary and path == f"{file.location.name}.aux.xml":
        return io.BytesIO(file.auxiliary)
    # rasterio tells open files apart by their hash, which in fsspec is that of their path.
    return _FileForGdal(near(file.location, path), failures)


class _FileForGdal(io.BufferedReader):
    """It notes a failed read for later, as rasterio cannot carry an exception through GDAL."""

    def __init__(self, location: Location, failures: list[Exception]) -> None:
        super().__init__(cast(io.RawIOBase, location.file()))
        self._location, self._failures = location, failures

    def read(self, size: int | None = -1) -> bytes:
        try:
            return b"" if self._failures else super().read(size)
        except Exception as error:  # Each file system has errors of its own.
            self._failures.append(OSError(redact(f"cannot read {self._location} ({error})")))
            return b""


def _without_secrets(record: logging.LogRecord) -> bool:
    """GDAL's warnings quote signed URLs, and rasterio's debugging quotes the settings."""
    record.msg, record.args = redact(record.getMessage()), None
    return not any(each in record.msg for each in SECRETS)
