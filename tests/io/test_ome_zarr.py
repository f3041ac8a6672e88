"""Every version of OME-Zarr in, and its units, channels and labels out."""

import json
import shutil

import ngff_zarr
import numpy as np
import pytest
import xarray as xr
import yaozarrs
import zarr
from numpy.testing import assert_allclose

import facetflow as ff
from facetflow.errors import AdviceWarning
from facetflow.io.formats.ome_zarr import metadata
from facetflow.raster.ome_units import UNITS
from tests import servers
from tests.jobs.test_resume import break_off
from tests.ome_zarr import (
    CHANNEL,
    SPACE,
    add_labels,
    counts,
    edit_json,
    ome_of,
    write_group,
    write_image,
)
from tests.support import same, snapshot

STACK = counts((3, 40, 48))


def write_old(path, version, separator, data):
    pyramid = {"version": version, "datasets": [{"path": "0"}]}
    group = write_group(path, {"multiscales": [pyramid]})
    keys = {"name": "v2", "separator": separator}
    group.create_array("0", data=data, chunks=(1, 1, 1, 20, 24), chunk_key_encoding=keys)
    edit_json(path / "0/.zarray", lambda header: header.pop("dimension_separator"))
    return path


@pytest.mark.parametrize(("version", "separator"), [("0.1", "."), ("0.1", "/"), ("0.2", "/")])
@pytest.mark.parametrize("first_chunk", [0, 1])
def test_chunks_are_found_however_they_are_named(version, separator, first_chunk, tmp_path):
    data = STACK[None, None].copy()
    data[0, 0, 0, :20, :24] *= first_chunk  # A chunk of zeros is not stored.
    source = write_old(tmp_path / "a.zarr", version, separator, data)
    assert ff.open(source).dims == tuple("tczyx")
    same(ff.open(source / "0"), data.astype("f4"))
    same(ff.run("relax", source, tmp_path / "b.zarr")["image"], ff.relax(data)["image"])


def test_undeclared_nested_chunks_on_a_server_that_lists_nothing(tmp_path):
    data = STACK[None, None].copy()
    write_old(tmp_path / "full.zarr", "0.2", "/", data)
    write_old(tmp_path / "sparse.zarr", "0.2", "/", sparse := data * (np.arange(48) >= 24))
    with servers.serve(servers.website, tmp_path, 10**6) as host:
        for name, expected in (("full", data), ("sparse", sparse)):
            same(ff.open(f"http://me:{servers.PASSWORD}@{host}/{name}.zarr"), expected.astype("f4"))


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
def test_a_level_of_another_writer_by_its_number_or_its_path(version, tmp_path):
    scale, start = {"z": 3, "y": 0.25, "x": 0.5}, {"z": 1, "y": 5, "x": -2}
    image = ngff_zarr.to_ngff_image(STACK, "zyx", scale, start, axes_units={"x": "nanometer"})
    pyramid = ngff_zarr.to_multiscales(image, [{"z": 1, "y": 2, "x": 2}])
    ngff_zarr.to_ngff_zarr(str(path := tmp_path / "a.ome.zarr"), pyramid, version=version)
    coarse = ff.open(path, level=1)
    assert (coarse.dims, coarse.x.units) == (tuple("zyx"), "nanometer")
    assert [coarse[dim].values[:2].tolist() for dim in "zyx"] == [
        [1, 4],
        [5.125, 5.625],
        [-1.75, -0.75],
    ]
    for by_path in ((path / "scale1/image",), (path / "scale1",), (path, "scale1/image")):
        xr.testing.assert_equal(ff.open(*by_path), coarse)


def write_06(path, change, further=()):
    systems = [{"name": "atlas", "axes": SPACE}, {"name": "stage", "axes": SPACE[1:]}]
    ends = {"input": {"path": "0"}, "output": {"name": "stage"}}
    level = {"path": "0", "coordinateTransformations": [ends | change]}
    pyramid = {"coordinateSystems": systems, "datasets": [level]}
    group = write_group(path, {"multiscales": [pyramid | dict(further)]}, "0.6")
    group.create_array("0", data=STACK[0])
    group.create_array("matrix", data=np.array([[2.0, 0, 1], [0, 3, 4]]))
    return path


@pytest.mark.parametrize(
    ("change", "x"),
    [
        ({"type": "identity"}, [0, 1]),
        ({"type": "scale", "scale": [2, 3], "output": "stage"}, [0, 3]),
        ({"type": "affine", "affine": [[2, 0, 1], [0, 3, 4]]}, [4, 7]),
        ({"type": "affine", "path": "matrix"}, [4, 7]),
    ],
)
def test_transformations_along_the_axes_are_honoured(change, x, tmp_path):
    assert ff.open(write_06(tmp_path / "a.zarr", change)).x.values[:2].tolist() == x


@pytest.mark.parametrize(
    "change",
    [
        {"type": "rotation", "rotation": [[0, 1], [-1, 0]]},
        {"type": "mapAxis", "mapAxis": [1, 0]},
        {"type": "displacements", "path": "matrix"},
        {"type": "scale", "scale": [1, 2, 3]},
    ],
)
def test_other_transformations_of_a_level_are_refused(change, refusal, tmp_path):
    assert change["type"] in refusal("info", write_06(tmp_path / "a.zarr", change))


def test_a_registration_is_named_as_left_out(tmp_path):
    turn = {"type": "displacements", "input": {"name": "stage"}, "output": {"name": "atlas"}}
    further = {"coordinateTransformations": [turn]}
    source = write_06(tmp_path / "a.zarr", {"type": "scale", "scale": [2, 3]}, further)
    with pytest.warns(AdviceWarning, match="to atlas is left out"):
        assert ff.open(source).x[1] == 3


def test_an_absent_level_is_refused(refusal, tmp_path):
    shutil.rmtree(write_image(tmp_path / "a.zarr", STACK, levels=2) / "0")
    assert "lacks its level 0" in refusal("info", tmp_path / "a.zarr")


def test_every_unit_is_kept_or_converted():
    for unit in UNITS:
        dim = "t" if unit.kind == "time" else "z"
        image = xr.DataArray(
            STACK, {dim: (dim, [0, 2, 4], {"units": unit.symbol})}, (dim, "y", "x")
        )
        (pyramid,) = metadata.multiscales(image, 1, "0.5")
        size = next(each.size for each in UNITS if each.name == pyramid["axes"][0]["unit"])
        step = pyramid["datasets"][0]["coordinateTransformations"][0]["scale"][0]
        assert step * size == pytest.approx(2 * unit.size, abs=0)
        assert (pyramid["axes"][0]["unit"] == unit.name) == unit.in_ome_zarr


def test_a_unit_that_ome_lacks_is_kept_for_open(tmp_path):
    image = xr.DataArray(STACK, {"z": ("z", [0, 1, 2], {"units": "hPa"})}, ("z", "y", "x"))
    ff.save(image, target := tmp_path / "a.ome.zarr")
    assert "unit" not in ome_of(target)["multiscales"][0]["axes"][0]
    assert ff.open(target).z.units == "hPa"


@pytest.mark.parametrize("between", ["b.zarr", "b.ome.zarr"])
def test_a_single_plane_and_a_single_row_keep_their_steps(between, tmp_path):
    source = write_image(tmp_path / "a.zarr", STACK[:1, :1])
    ff.save(ff.open(source), tmp_path / between)
    ff.run("relax", tmp_path / between, target := tmp_path / "c.ome.zarr")
    assert ngff_zarr.from_ngff_zarr(str(target)).images[0].scale == {"z": 2, "y": 0.5, "x": 0.5}


def shown(path, key):
    return [each[key] for each in ome_of(path)["omero"]["channels"]]


def test_a_channel_keeps_its_name_and_colour_without_an_axis(tmp_path):
    omero = {"channels": [{"label": "dapi", "color": "#0000ff"}, {"label": 488, "color": "00FF00"}]}
    axes = [CHANNEL, *SPACE[1:]]
    image = ff.open(write_image(tmp_path / "a.zarr", STACK[:2], axes, ome={"omero": omero}))
    assert image.channel_color.values.tolist() == ["0000FF", "00FF00"]
    ff.save(image.sel(c="488"), tmp_path / "b.ome.zarr")
    single = {"omero": {"channels": omero["channels"][1:]}}
    write_image(tmp_path / "c.zarr", STACK[0], ome=single)
    for source in ("b.ome.zarr", "c.zarr"):
        ff.run("relax", tmp_path / source, target := tmp_path / f"from-{source}.ome.zarr")
        assert (shown(target, "label"), shown(target, "color")) == (["488"], ["00FF00"])
        yaozarrs.validate_zarr_store(str(target))


@pytest.mark.parametrize("width", [48, 300], ids=["one level", "two levels"])
def test_display_ranges_span_all_valid_values(width, tmp_path):
    data = counts((3, 4, 20, width)).astype("f4")
    data[0, 3, 19, -1], data[1, 0, 0, 0], data[1, 1], data[2] = 9000, -5, np.nan, np.nan
    dims = tuple("czyx")
    sparse = np.pad(counts((3, 4, 20, 8)), [(0, 0)] * 3 + [(0, width - 8)])
    dataset = xr.Dataset({"image": (dims, data), "sparse": (dims, sparse)})
    ff.save(dataset, target := tmp_path / "a.ome.zarr", chunks=(2, 2, 20, 8))
    ranges = [(each["min"], each["max"]) for each in shown(target, "window")]
    assert ranges == [(data[0].min(), 9000), (-5, np.nanmax(data[1])), (0, 1)]
    ranges = [(each["start"], each["end"]) for each in shown(target / "sparse", "window")]
    assert ranges == [(0, each.max()) for each in sparse]


@pytest.mark.parametrize(("version", "zarr_format"), [("0.4", 3), ("0.5", 2)])
def test_labels_follow_the_level_and_the_region(version, zarr_format, command, tmp_path):
    codes = np.random.default_rng(0).integers(2**60, 2**61, (1, 3, 40, 700), "u8")
    source = write_image(tmp_path / "a.zarr", counts((2, 3, 40, 700)), None, version, levels=2)
    add_labels(source, version, 2, cells=codes, coarse=codes[..., ::8, ::8], soft=codes / 2)
    assert json.loads(command("info", source, "--json").out)["labels"] == [
        "cells",
        "coarse",
        "soft",
    ]
    options = ["--level", 1, "--region", "c=1,z=2,x=30:", "--zarr-format", zarr_format]
    said = command("relax", source, target := tmp_path / "b.ome.zarr", *options).err
    assert "coarse are left out" in said
    assert "soft are left out" in said
    yaozarrs.validate_zarr_store(str(target))
    assert ome_of(target / "labels")["labels"] == ["cells"]
    kept, coarser = (zarr.open_array(target / "labels/cells" / level)[:] for level in "01")
    same(kept, codes[:, 2:, ::2, 60::2])
    assert np.isin(coarser, kept).all()
    assert ome_of(target / "labels/cells")["image-label"]["colors"][0]["label-value"] == 1
    for dim in "zyx":
        assert_allclose(ff.open(target, "labels/cells")[dim], ff.open(target)[dim])


def test_labels_are_resumed_verified_and_repaired(tmp_path):
    add_labels(source := write_image(tmp_path / "a.zarr", STACK), cells=STACK % 5)
    job = "relax", source, (target := tmp_path / "b.ome.zarr")
    break_off(job, after=1, tile=64)
    ff.run(*job)
    before = snapshot(target)
    (target / "labels/cells/0/c/0/0/0").unlink()
    assert [each.path for each in ff.verify(target).damaged] == ["labels/cells/0/c/0/0/0"]
    ff.run(*job, repair=True)
    assert snapshot(target) == before


def test_labels_that_have_no_place_are_named(command, tmp_path):
    add_labels(source := write_image(tmp_path / "a.zarr", STACK), cells=STACK % 5)
    for operation, name in (("relax", "b.zarr"), ("upsample", "b.ome.zarr")):
        assert "labels cells are left out" in command(operation, source, tmp_path / name).err
        assert not (tmp_path / name / "labels").exists()
    with pytest.warns(AdviceWarning, match="labels cells are left out"):
        ff.save(ff.relax(ff.open(source)), tmp_path / "c.ome.zarr")
