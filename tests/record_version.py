"""Record what this version offers and stores, for later versions to be tested against.

    python -m tests.record_version

writes `tests/stored/version-VERSION`, with `interface.json` and `jobs.tar.gz`. For each job, the
archive has its result, the same job stopped in some of its stages, and the result's values as NumPy
arrays.
"""

import argparse
import contextlib
import dataclasses
import inspect
import json
import os
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import tifffile
import xarray as xr

import facetflow as ff
from facetflow.cli.parser import build_parser
from facetflow.jobs.options import JobOptions
from tests import ome_zarr
from tests.support import STORED, hills, scene, write_tiff

TILES, ENCODING = "computing tiles", "encoding tiles"
TERRAIN = """format = 1
[[step]]
op = "fill"
method = "steered"
outputs = ["filled"]
[[step]]
op = "denoise"
where = "land.tif"
[[step]]
op = "terrain"
outputs = ["slope", "aspect"]
"""
VOLUME = [{"op": "denoise", "ndim": 3}]
GUIDED = [{"op": "fill", "guide": "guide.tif"}]
# The pipeline, the source, the target's ending, the options, and the stages to stop in.
JOBS = {
    "zarr": ("terrain.toml", "dem.tif", ".zarr", {"tile": 16, "chunk": 8}, [TILES]),
    "zarr-2": ("relax", "dem.tif", ".zarr", {"tile": 16, "zarr_format": 2}, [TILES]),
    "cog": ("terrain.toml", "dem.tif", ".tif", {"tile": 16}, [TILES, ENCODING]),
    "ome-tiff": (
        VOLUME,
        "cells.ome.tif",
        ".ome.tif",
        {"tile": 16, "dtype": "source"},
        [TILES, ENCODING],
    ),
    "ome-zarr": (VOLUME, "cells.ome.tif", ".ome.zarr", {"tile": 16}, [TILES]),
    "pyramid": ("relax", "long.tif", ".ome.zarr", {"tile": 256}, ["building the pyramid"]),
    "plate": ("relax", "plate.zarr", ".ome.zarr", {}, ["computing fields"]),
    "wide-void": (GUIDED, "long.tif", ".zarr", {"tile": 256}, ["solving voids", TILES]),
    "decompose": ("components", "dem.tif", ".zarr", {"tile": 16}, [TILES]),
    "tomography": ("reconstruct", "sinograms.npy", ".zarr", {}, [TILES]),
}


class Stop(Exception):
    pass


def signature_of(name):
    owner, _, member = name.rpartition(".")
    function = getattr(getattr(ff, owner) if owner else ff, member)
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def command_words():
    """Return the flags and the names of the arguments of each command."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: [
            word for action in parser._actions for word in action.option_strings or [action.dest]
        ]
        for name, parser in commands.choices.items()
    }


def interface():
    functions = [name for name in ff.__all__ if inspect.isfunction(getattr(ff, name))]
    members = [f"LinearSystem{each}" for each in ("", ".art", ".blocks", ".proximity")]
    return {
        "names": ff.__all__,
        "job_options": [each.name for each in dataclasses.fields(JobOptions)],
        "plan_fields": [each.name for each in dataclasses.fields(ff.Plan)],
        "signatures": {name: signature_of(name) for name in [*functions, *members, "Preview.save"]},
        "commands": command_words(),
    }


def arrays_of(result):
    """Return the variables and coordinates of a result, or of each of its fields, by path."""
    tree = result if isinstance(result, xr.DataTree) else xr.DataTree(result)
    return {
        f"{node.path}:{name}": np.array(variable.values.tolist())
        for node in tree.subtree
        for name, variable in node.variables.items()
    }


def write_sources():
    Path("terrain.toml").write_text(TERRAIN)
    write_tiff("dem.tif", scene((32, 40)))
    write_tiff("land.tif", np.tri(32, 40, 20, dtype="u1"))
    long = hills((12, 1100)).round().astype("f4")
    write_tiff("guide.tif", long + 5)
    long[4:8, 100:500] = np.nan
    write_tiff("long.tif", long)
    metadata = {"axes": "CZYX", "Channel": {"Name": ["dapi", "gfp"]}}
    metadata |= {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 1.0}
    tifffile.imwrite("cells.ome.tif", scene((2, 5, 20, 24), "u2", holes=0), metadata=metadata)
    fields = {
        path: ome_zarr.counts((1, 2, 8, 8), seed) for seed, path in enumerate(["A/1/0", "B/2/0"])
    }
    ome_zarr.write_plate(Path("plate.zarr"), fields)
    disc = 2 * np.sqrt(np.maximum(36 - (np.arange(20) - 10.0) ** 2, 0))
    np.save("sinograms.npy", np.multiply.outer([1, 2, 3], np.tile(disc[:, None], 8)))
    for path in Path().rglob("*"):  # A job's digest has these times, and tar may round them.
        os.utime(path, (1_700_000_000,) * 2)


def stop_in(stage):
    def stop(progress):
        if progress.stage == stage and progress.done:
            raise Stop

    return stop


def write_jobs():
    listed = {}
    for name, (pipeline, source, ending, options, stages) in JOBS.items():
        stopped = [f"{name}-{stage.replace(' ', '-')}{ending}" for stage in stages]
        result = ff.run(pipeline, source, name + ending, **options, progress=False)
        np.savez_compressed(f"{name}.npz", **arrays_of(result))
        for stage, target in zip(stages, stopped, strict=True):
            with contextlib.suppress(Stop):
                ff.run(pipeline, source, target, **options, workers=1, progress=stop_in(stage))
                raise AssertionError(f"{name} has no stage {stage!r}")
        job = {"pipeline": pipeline, "source": source, "options": options}
        listed[name] = job | {"finished": name + ending, "stopped": stopped}
    Path("jobs.json").write_text(json.dumps(listed, indent=1))


def without_owner(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main():
    folder = STORED.absolute() / f"version-{ff.__version__}"
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        write_sources()
        write_jobs()
        folder.mkdir()  # A record is never replaced.
        with tarfile.open(folder / "jobs.tar.gz", "w:gz") as archive:
            archive.add(".", filter=without_owner)
    (folder / "interface.json").write_text(json.dumps(interface()) + "\n")


if __name__ == "__main__":
    main()
