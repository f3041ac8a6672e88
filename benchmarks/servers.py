"""Jobs on one thread, on a web server and on S3, with and without a delay on each request."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import s3fs
import zarr

import facetflow as ff
import tests.conftest  # noqa: F401 - It sets dummy credentials.
from benchmarks.harness import Row, noisy_terrain, race, write_geotiff
from tests import servers

SIDE, TILE, DELAY = 4096, 512, 0.06
TILES = (SIDE // TILE) ** 2


def _delayed(
    label: str, job: Callable[[], object], control: Path, at_most: float | None = None
) -> Iterator[Row]:
    def with_delay(seconds: float) -> None:
        (control / "delay").write_text(str(seconds))
        servers.requests_logged(control)
        job()

    fast, slow = race(partial(with_delay, 0), partial(with_delay, DELAY), rounds=2)
    (control / "delay").unlink()
    detail = f"{slow:.3g} s, {fast:.3g} s"
    yield Row(f"{label}: time with 60 ms over without", slow / fast, None, at_most, detail)
    yield Row(f"{label}: requests for each tile", len(servers.requests_logged(control)) / TILES)


def measure() -> Iterator[Row]:
    image, numbers = noisy_terrain(SIDE), itertools.count()
    with tempfile.TemporaryDirectory() as name, servers.moto() as port:
        folder = Path(name)
        zarr.create_array(folder / "in.zarr", data=image, chunks=(TILE, TILE))
        write_geotiff(folder / "in.tif", image)

        def run(step: str, source: str, place: object, **options: object) -> None:
            target = f"{place}/out-{next(numbers)}.zarr"
            ff.run(step, source, target, workers=1, tile=TILE, progress=False, **options)

        with servers.serve(servers.watched, f"{folder} {folder}", servers.NEVER) as address:
            for kind, file in {"Zarr": "in.zarr", "GeoTIFF": "in.tif"}.items():
                job = partial(run, "robust", f"http://{address}/{file}", folder)
                yield from _delayed(f"HTTP {kind}", job, folder, at_most=1.15)

        files = s3fs.S3FileSystem(endpoint_url=f"http://127.0.0.1:{port}")
        files.mkdir("bucket")
        files.put(str(folder / "in.zarr"), "bucket/in.zarr", recursive=True)
        holed = image[:1024, :1024].copy()
        holed[300:700, 300:700] = np.nan
        zarr.create_array(folder / "holed.zarr", data=holed, chunks=(TILE, TILE))
        with servers.serve(servers.watched, f"{folder} {port}", servers.NEVER) as address:
            on_s3 = partial(run, storage_options={"endpoint_url": f"http://{address}"})
            job = partial(on_s3, "robust", "s3://bucket/in.zarr", "s3://bucket")
            yield from _delayed("S3 to S3", job, folder)
            for step in ("fill", "decompose"):
                on_s3(step, str(folder / "holed.zarr"), "s3://bucket")
                count = len(servers.requests_logged(folder))
                yield Row(f"requests of {step} of 1024 x 1024 to S3", count)
