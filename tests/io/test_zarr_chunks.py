"""Chunks that are decoded and encoded directly are those of Zarr's own pipeline."""

import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, TransposeCodec

from facetflow.errors import DamagedChunkError
from facetflow.io.locations import Location
from facetflow.io.zarr_array import ZarrArray
from tests.support import same, scene

IMAGE = scene((3, 37, 45), holes=0)
DIRECT = {
    "zstd": {},
    "blosc": {"compressors": BloscCodec(cname="lz4", shuffle="shuffle")},
    "bitshuffle": {"compressors": BloscCodec(shuffle="bitshuffle")},
    "gzip": {"compressors": GzipCodec()},
    "raw": {"compressors": None},
    "shards": {"shards": (2, 16, 32), "compressors": BloscCodec()},
    "v2 blosc": {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    "v2 zlib": {"zarr_format": 2, "compressors": numcodecs.Zlib()},
}
OTHERS = {
    "big-endian": {"serializer": BytesCodec(endian="big")},
    "transposed": {"filters": [TransposeCodec(order=(2, 0, 1))]},
    "index first": {"shards": {"shape": (2, 16, 32), "index_location": "start"}},
    "v2 by columns": {"zarr_format": 2, "order": "F"},
    "v2 filter": {"zarr_format": 2, "filters": [numcodecs.Shuffle(4)]},
}


def stored(path, options, image=IMAGE):
    zarr.create_array(path, data=image, chunks=(1, 8, 16), fill_value=7, **options)
    return ZarrArray.open(Location.of(path))


@pytest.mark.parametrize("dtype", ["f4", "u1", "i8"])
@pytest.mark.parametrize("name", DIRECT | OTHERS)
def test_any_box_is_read(name, dtype, tmp_path, monkeypatch):
    image = IMAGE.astype(dtype)
    image[:2, :24, :32] = 7  # These chunks, and one shard, are not stored.
    array, random = stored(tmp_path, (DIRECT | OTHERS)[name], image), np.random.default_rng(0)
    if name in DIRECT:
        monkeypatch.delattr(ZarrArray, "_read_through_zarr")
    ends = [
        [np.sort(random.choice(n + 1, 2, False)).tolist() for n in image.shape] for _ in range(9)
    ]
    for box in [np.s_[2:3, 8:16, 16:32], *(tuple(slice(*span) for span in each) for each in ends)]:
        same(array[box], image[box])


@pytest.mark.parametrize("name", ["blosc", "v2 blosc", "zstd", "raw"])
def test_a_chunk_gets_the_bytes_that_zarr_gives_it(name, tmp_path):
    array, box = stored(tmp_path, DIRECT[name]), np.s_[1:2, 8:16, 16:32]
    ((key, content),) = array.encode(box, IMAGE[box]).items()
    assert content.tobytes() == (tmp_path / key).read_bytes()


@pytest.mark.parametrize("name", DIRECT)
@pytest.mark.parametrize("length", [0, 5, -3])
def test_a_cut_chunk_is_named(name, length, tmp_path):
    array = stored(tmp_path, DIRECT[name])
    file = tmp_path / array.key((0, 1, 1))
    file.write_bytes(file.read_bytes()[:length])
    with pytest.raises(DamagedChunkError, match=file.name):
        array[np.s_[0:3, 0:37, 0:45]]


def test_a_chunk_of_another_size_is_not_taken(tmp_path):
    array = stored(tmp_path, DIRECT["blosc"])
    array.object_location((0, 0, 0)).write(numcodecs.Blosc().encode(IMAGE[0, :2].copy()))
    with pytest.raises(DamagedChunkError):
        array[np.s_[0:1, 0:8, 0:16]]


@pytest.mark.parametrize("cname", ["lz4", "zstd", "blosclz"])
@pytest.mark.parametrize("shuffle", ["noshuffle", "shuffle", "bitshuffle"])
@pytest.mark.parametrize("shape", [(701, 643), (5, 300, 301)])
def test_a_few_rows_of_a_chunk_of_many_blosc_blocks(cname, shuffle, shape, tmp_path):
    random = np.random.default_rng(0)
    values = random.integers(0, 50, shape).astype("f4")
    codec = BloscCodec(cname=cname, clevel=1, shuffle=shuffle, blocksize=2**14)
    zarr.create_array(tmp_path / "a", data=values, chunks=shape, compressors=codec)
    array = ZarrArray.open(Location.of(tmp_path / "a"))
    starts = [
        (0,) * len(shape),
        np.subtract(shape, 1),
        *random.integers(0, shape, (20, len(shape))),
    ]
    for start in starts:
        box = tuple(slice(k, min(k + 2, n)) for k, n in zip(start, shape, strict=True))
        same(array._read_files(box, array._codec), values[box])  # This has no fallback on Zarr.
