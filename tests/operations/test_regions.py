import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import facetflow as ff
from facetflow.cli import main
from facetflow.outofcore import region_table

features = pytest.importorskip("rasterio.features")


def result_with(labels, seed=0):
    random = np.random.default_rng(seed)
    planes = {
        "labels": labels,
        "image": random.random(labels.shape),
        "residual": random.normal(size=labels.shape),
    }
    return xr.Dataset({name: (("y", "x"), each) for name, each in planes.items()})


def ragged_labels(seed):
    """They have holes, and touch themselves diagonally."""
    kinds = np.random.default_rng(seed).choice(3, (23, 31), p=[0.15, 0.65, 0.2])
    first, count = ndimage.label(kinds == 1)
    second = ndimage.label(kinds == 2)[0]
    return first + (second + count) * (second > 0)


def area(ring):
    x, y = np.transpose(ring)
    return (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def assert_outlines(path, labels):
    drawn = np.zeros_like(labels)
    for each in json.loads(path.read_text())["features"]:
        geometry, row = each["geometry"], each["properties"]
        inside = (
            features.rasterize([geometry], labels.shape, transform=(1, 0, -0.5, 0, 1, -0.5)) > 0
        )
        drawn += row["label"] * inside
        assert inside.sum() == row["pixels"]
        is_single = geometry["type"] == "Polygon"
        for outer, *holes in [geometry["coordinates"]] if is_single else geometry["coordinates"]:
            assert area(outer) > 0
            assert all(area(hole) < 0 for hole in holes)
            for ring in (outer, *holes):
                assert ring[0] == ring[-1]
                assert len(set(map(tuple, ring))) == len(ring) - 1
    np.testing.assert_array_equal(drawn, labels)


@pytest.mark.parametrize(("seed", "piece"), [(0, 1024), (1, 5), (2, 7), (3, 1)])
def test_outlines_and_rows_are_those_of_the_pixels(seed, piece, tmp_path, monkeypatch):
    monkeypatch.setattr(region_table, "PIECE", piece)
    result = result_with(labels := ragged_labels(seed))
    path = tmp_path / "faces.geojson"
    assert ff.regions(result, path) == labels.max()
    assert_outlines(path, labels)
    for row in ff.regions(result).itertuples():
        y, x = at = np.nonzero(labels == row.label)
        values = result["image"].values[at]
        design = np.column_stack([x - x.mean(), y.mean() - y])
        rises = np.linalg.lstsq(design, values - values.mean())[0]
        bend = (values - design @ rises).std()
        error = np.sqrt(np.mean(result["residual"].values[at] ** 2))
        expected = len(x), x.mean(), y.mean(), values.mean(), *rises, bend, error
        found = row.area, row.x, row.y, row.mean, row.dx, row.dy, row.bend, row.error
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_region_that_a_mask_has_cut_is_a_multipolygon(tmp_path):
    labels = np.ones((9, 12), int)
    labels[:, 5] = labels[4, 2] = labels[3:5, 8] = 0
    path = tmp_path / "cut.geojson"
    assert ff.regions(result_with(labels), path) == 1
    assert_outlines(path, labels)


@pytest.mark.parametrize("seed", range(4))
def test_each_polygon_of_a_shattered_region_is_connected_through_sides(seed, tmp_path):
    labels = (np.random.default_rng(seed).random((20, 20)) < 0.6).astype(int)
    ff.regions(result_with(labels), path := tmp_path / "cut.geojson")
    assert_outlines(path, labels)
    (only,) = json.loads(path.read_text())["features"]
    assert len(only["geometry"]["coordinates"]) == ndimage.label(labels)[1]


def roof_on_a_map(units="m"):
    x, y = 500_001 + 2.0 * np.arange(40), 5_600_000 - 1 - 2.0 * np.arange(30)
    heights = 50 - 0.5 * abs(y[:, None] - y.mean()) + 0 * x
    roof = xr.DataArray(heights, {"y": y, "x": x}, attrs={"units": units})
    return roof.assign_attrs(crs="EPSG:25832")


@pytest.mark.parametrize("dims", [("y", "x"), ("x", "y")])
def test_a_map_gives_its_lengths_and_bearings(dims, tmp_path):
    result = ff.segment(roof_on_a_map("ft").transpose(*dims))
    table = ff.regions(result).sort_values("aspect")
    np.testing.assert_allclose(table["area"], 2400)
    np.testing.assert_allclose(table["slope"], np.degrees(np.arctan(0.5 * 0.3048)))
    np.testing.assert_allclose(np.sort(np.cos(np.radians(table["aspect"]))), [-1, 1])
    north = table.loc[table["y"].idxmax()]
    np.testing.assert_allclose(north[["x", "y", "dy"]], [500_040, 5_599_985, -0.5])
    np.testing.assert_allclose(ff.regions(result, z_factor=2)["slope"], 45)
    ff.regions(result, path := tmp_path / "roof.geojson")
    written = json.loads(path.read_text())
    assert "25832" in written["crs"]["properties"]["name"]
    rings = [each["geometry"]["coordinates"][0] for each in written["features"]]
    assert [area(np.subtract(ring, ring[0])) for ring in rings] == [2400, 2400]
    assert np.min(rings, (0, 1)).tolist() == [500_000, 5_599_940]


def test_the_command_writes_the_table_and_replaces_only_its_own(tmp_path):
    source, result, table = (str(tmp_path / n) for n in ("roof.zarr", "faces.zarr", "faces.csv"))
    ff.save(xr.concat([roof_on_a_map()] * 2, "time").rename("height"), source)
    assert not main(["segment", source, result])
    assert not main(["regions", result, table])
    written = pd.read_csv(table)
    assert written[["time", "label"]].values.tolist() == [[0, 1], [0, 2], [1, 1], [1, 2]]
    pd.testing.assert_frame_equal(written, ff.regions(result))
    with pytest.raises(FileExistsError, match="pass overwrite"):
        ff.regions(result, table)
    assert ff.regions(result, table, overwrite=True) == 4
    (other := tmp_path / "mine.csv").write_text("label,name\n")
    with pytest.raises(FileExistsError, match="not a file of regions"):
        ff.regions(result, other, overwrite=True)


def test_bad_requests_are_refused(tmp_path):
    result = result_with(np.zeros((4, 4), int))
    with pytest.raises(ff.InputError, match="has no residual"):
        ff.regions(result.drop_vars("residual"))
    with pytest.raises(ff.InputError, match=r"\.csv or \.geojson"):
        ff.regions(result, tmp_path / "faces.shp")
    assert ff.regions(result).empty
    assert ff.regions(result, tmp_path / "none.geojson") == 0
