"""Recognise a job that was begun with earlier revisions of its algorithms.

No result mixes two revisions. Such a job is finished by the revisions that began it, if they can
still run, and otherwise computed afresh.
"""

from collections.abc import Mapping
from dataclasses import replace

from facetflow.errors import InputError
from facetflow.jobs.pipelines import Pipeline
from facetflow.raster import conventions


def as_begun(pipeline: Pipeline, attrs: Mapping[str, object]) -> Pipeline | None:
    """Return the pipeline as a result's attributes record it, or None if it has other steps."""
    count = len(pipeline.steps)
    records = conventions.recorded_steps(attrs)[-count:]
    if [each.get("op") for each in records] != [step.operation.name for step in pipeline.steps]:
        return None
    steps = []
    revisions = conventions.recorded_revisions(attrs)[-count:]
    for step, record, revision in zip(pipeline.steps, records, revisions, strict=True):
        operation = step.operation
        if revision > operation.revision:
            return None
        if revision < operation.oldest_revision:
            # A recipe's options may have changed with the algorithm.
            options = {name: value for name, value in record.items() if name not in ("op", "input")}
            try:
                operation = operation.from_settings(options)
            except InputError:
                return None
        steps.append(replace(step, operation=operation.at_revision(revision)))
    return replace(pipeline, steps=tuple(steps))


def retired(pipeline: Pipeline) -> list[str]:
    """Return the names of the steps whose revision can no longer run."""
    operations = (step.operation for step in pipeline.steps)
    return [each.name for each in operations if each.revision < each.oldest_revision]
