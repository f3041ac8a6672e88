"""The tutorials run as they are written, print what they show, and give what they promise."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rio_cogeo import cog_validate

import facetflow as ff
from facetflow.cli import samples
from tests import tutorials
from tests.support import same

PAGES = Path(__file__).parents[1] / "docs/tutorials"
pytestmark = pytest.mark.slow


@pytest.fixture
def follow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)

    def run(name):
        page = PAGES / f"{name}.md"
        command = [sys.executable, tutorials.__file__, page]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        assert done.returncode == 0, done.stdout
        shown = "".join(text for language, text in tutorials.blocks(page) if language == "text")
        assert shown
        for line in shown.splitlines():  # Sizes, times and folders vary with the machine.
            parts = re.split(r"\.\.\.|\d[\d.]*(?: [kMG]iB| s\b)?", line)
            assert re.search(".+".join(map(re.escape, parts)), done.stdout), line

    return run


def rms(difference):
    return np.sqrt(np.nanmean(np.square(difference)))


def test_elevation(follow):
    follow("elevation")
    bands = {}
    for name, dtype in {"dem": "f4", "slope": "f4", "hillshade": "u1", "filled": "u1"}.items():
        assert cog_validate(f"products/{name}.tif") == (True, [], [])
        with rasterio.open(f"products/{name}.tif") as file:
            assert (file.crs, file.res, file.dtypes) == (samples.CRS, (2, 2), (np.dtype(dtype),))
            bands[name] = file.read(1, masked=True).astype(float).filled(np.nan)
    source, truth = ff.open("tiles").values, samples.true_heights()
    assert rms(bands["dem"] - truth) < 0.4 * rms(source - truth)
    assert np.isfinite(bands["slope"][64:-64, 64:-64]).all()
    same(bands["filled"] == 1, np.isnan(source) & np.isfinite(bands["dem"]))


def test_microscopy(follow):
    follow("microscopy")
    source, result = ff.open("cells.ome.tif"), ff.open("clean.ome.zarr")
    for dim in "czyx":
        np.testing.assert_array_equal(result[dim], source[dim])
    truth = samples.true_counts()
    assert rms(result.values - truth) < 0.25 * rms(source.values - truth)
    same(ff.open("clean.ome.tif"), result.round())


def test_cluster(follow):
    follow("cluster")
    assert ff.verify("terrain.zarr")
    own, first = (
        dict(tutorials.blocks(PAGES / f"{n}.md"))["toml"] for n in ("cluster", "elevation")
    )
    assert tomllib.loads(own)["step"] == tomllib.loads(first)["step"]
    corner = (slice(1700, 2400),) * 2  # Where four tiles meet, the repaired one among them.
    unbroken = ff.run("terrain.toml", "tiles", "unbroken.zarr", region=corner)
    for name in unbroken:
        same(ff.open("terrain.zarr", name)[corner], unbroken[name])
