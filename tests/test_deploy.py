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


def stand_in(folder, name, script):
    """Put a shell script on the path, and return the environment that has it."""
    (folder / name).write_text(f"#!/bin/sh\n{script}\n")
    (folder / name).chmod(0o755)
    path = os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
    return os.environ | {"PATH": path}


@pytest.mark.parametrize(("statuses", "last"), [("2", 2), ("1 1 0", 0), ("1 1 1 1 1", 1)])
def test_the_dask_job_ends_after_a_refusal_and_resumes_a_failure(
    statuses, last, scheduler, tmp_path
):
    pod = yaml.safe_load((DEPLOY / "daskjob.yaml").read_text())["spec"]["job"]["spec"]
    assert pod["restartPolicy"] == "Never"
    script = f'echo "$1" >> calls; set -- {statuses}; shift $(($(wc -l < calls) - 1)); exit $1'
    environment = stand_in(tmp_path, "facetflow", script) | {"DASK_SCHEDULER_ADDRESS": scheduler}
    command = pod["containers"][0]["command"] + pod["containers"][0]["args"]
    assert subprocess.run(command, cwd=tmp_path, env=environment).returncode == last
    assert (tmp_path / "calls").read_text().split() == ["run"] * len(statuses.split())


def slurm_script(folder, srun, **variables):
    write_zarr(folder / "in.zarr", scene())
    environment = stand_in(folder, "srun", f'echo "$@" > srun.log\n{srun}') | variables
    environment |= {"SLURM_JOB_ID": "1", "FACETFLOW_HOST": "127.0.0.1"}
    script = ["bash", DEPLOY / "slurm.sh", "microscopy", "in.zarr", "out.zarr"]
    job = subprocess.Popen(script, cwd=folder, env=environment, start_new_session=True)
    try:
        return job.wait(200), (folder / "srun.log").read_text()
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)  # As Slurm ends what a job leaves behind.


@pytest.mark.slow
def test_the_slurm_script_runs_with_a_stand_in_for_srun(tmp_path):
    srun = 'shift 2\nexec "$@" --host 127.0.0.1 --no-nanny'
    status, asked = slurm_script(tmp_path, srun, SLURM_CPUS_PER_TASK="1", SLURM_MEM_PER_CPU="2048")
    assert (status, "--memory-limit 2048MiB" in asked) == (0, True)
    same(ff.open(tmp_path / "out.zarr"), ff.denoise(scene())["image"])


@pytest.mark.slow
def test_the_slurm_script_shares_a_nodes_memory_and_ends_with_its_workers(tmp_path):
    slurm = {"SLURM_MEM_PER_NODE": "12000", "SLURM_TASKS_PER_NODE": "3,10(x2),4"}
    status, asked = slurm_script(tmp_path, "exit 1", **slurm)
    assert status
    assert "--nthreads 1 --memory-limit 1200MiB" in asked
