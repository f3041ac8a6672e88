"""Validate the deployment files as far as is possible without a container engine or SLURM."""

import contextlib
import importlib.util
import os
import signal
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml

import facetflow as ff
from facetflow.cli.parser import build_parser
from tests.support import same, scene, write_zarr

DEPLOY = Path(__file__).parents[1] / "deploy"


def closed(schema):
    """Forbid unknown fields, which Kubernetes would drop in silence."""
    if not isinstance(schema, dict):
        return schema
    fields = {name: closed(each) for name, each in schema.get("properties", {}).items()}
    strict = {"properties": fields, "additionalProperties": False} if fields else {}
    if schema.get("x-kubernetes-int-or-string") or schema.get("format") == "int-or-string":
        return {"type": ["integer", "string"]}
    return schema | strict | ({"items": closed(schema["items"])} if "items" in schema else {})


def test_the_dask_job_fits_the_operators_schema_and_our_command():
    package = Path(importlib.util.find_spec("dask_kubernetes").origin).parent
    definition = yaml.safe_load(next(package.rglob("crds/daskjob.yaml")).read_text())
    schema = definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    job = yaml.safe_load((DEPLOY / "daskjob.yaml").read_text())
    jsonschema.validate(job["spec"], closed(schema))
    (container,) = job["spec"]["job"]["spec"]["containers"]
    assert container["image"] == f"facetflow:{ff.__version__}"
    assert build_parser().parse_args(container["args"][1:]).pipeline == "elevation"


def test_compose_publishes_no_port_and_the_dockerfile_copies_what_exists():
    for service in yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values():
        assert "ports" not in service
        lines = (DEPLOY / service["build"]["context"] / service["build"]["dockerfile"]).read_text()
    copied = [line.split()[1:-1] for line in lines.splitlines() if line.startswith("COPY")]
    assert copied
    assert all((DEPLOY.parent / name).exists() for names in copied for name in names)


@pytest.mark.slow
def test_the_slurm_script_runs_with_a_stand_in_for_srun(tmp_path):
    (tmp_path / "srun").write_text('#!/bin/sh\nshift 2\nexec "$@" --host 127.0.0.1 --no-nanny\n')
    (tmp_path / "srun").chmod(0o755)
    write_zarr(tmp_path / "in.zarr", scene())
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    slurm = {"SLURM_JOB_ID": "1", "SLURM_CPUS_PER_TASK": "1", "SLURM_MEM_PER_CPU": "2048"}
    environment = os.environ | slurm | {"PATH": path, "FACETFLOW_HOST": "127.0.0.1"}
    script = ["bash", DEPLOY / "slurm.sh", "microscopy", "in.zarr", "out.zarr"]
    job = subprocess.Popen(script, cwd=tmp_path, env=environment, start_new_session=True)
    try:
        assert job.wait(200) == 0
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)  # As Slurm ends what a job leaves behind.
    same(ff.open(tmp_path / "out.zarr"), ff.denoise(scene())["image"])
