"""Recognise a job that an earlier version began.

No result mixes two revisions of an algorithm. Such a job is finished by the revisions that began it
if they can still run, and otherwise starts afresh.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.locations import Location
from facetflow.io.store.status import JOB_ATTRIBUTE, NO_JOB, ResultStatus
from facetflow.raster import provenance
from facetflow.raster.arrays import Attributes

if TYPE_CHECKING:
    from facetflow.jobs.pipelines import Pipeline, Step

# Yields a job's digest with a pipeline, and then those that earlier versions may have given it,
# each with the reason why that job cannot be continued, if there is one.
Digests: TypeAlias = Callable[["Pipeline"], Iterator[tuple[str, str | None]]]
_PARTS = ["primary", "smooth", "texture", "contours"]
# The recipes that changed with revision 3 of their operation: its options now, and before.
CHANGED_RECIPES: dict[str, tuple[dict[str, object], dict[str, object]]] = {
    "decompose": ({"scale": "auto", "outputs": [*_PARTS, "contrast"]}, {"outputs": _PARTS}),
    "reconstruct": ({"center": "auto", "method": "auto", "rings": True}, {"center": "auto"}),
}


def earlier_run(
    pipeline: Pipeline, digests: Digests, attrs: Attributes, target: Location, overwrite: bool
) -> tuple[Pipeline, str, str]:
    """Return the pipeline and the digest to go on with, and that of a result to be replaced.

    `attrs` are those of the result at the target.
    """
    afresh, begun = (
        (pipeline, next(digests(pipeline))[0]),
        _with_recorded_revisions(pipeline, attrs),
    )
    if not begun or (overwrite and _revisions(begun) != _revisions(pipeline)):
        return *afresh, NO_JOB
    for digest, obstacle in digests(begun):
        if digest != attrs.get(JOB_ATTRIBUTE):
            continue
        if not (obstacle := obstacle or _retired_algorithm(begun)):
            return begun if _revisions(begun) != _revisions(pipeline) else pipeline, digest, NO_JOB
        status = ResultStatus.from_attributes(attrs, target)
        if status and not (status.finished or overwrite):
            events.emit(events.Advice(f"{target} was begun with {obstacle}, so it starts afresh"))
        return *afresh, digest
    return *afresh, NO_JOB


def _revisions(pipeline: Pipeline) -> list[int]:
    return [step.operation.revision for step in pipeline.steps]


def _before_revision_3(step: Step) -> Step:
    """Return a step of a recipe as that was then, and any other as it is."""
    now, before = CHANGED_RECIPES.get(step.operation.name, ({}, {}))
    if not now or step.operation.settings() != step.operation.from_settings(now).settings():
        return step
    operation = step.operation.from_settings(before)
    written = tuple(name for name in step.written if name in operation.wanted)
    return replace(step, operation=operation, written=written)


def _retired_algorithm(pipeline: Pipeline) -> str | None:
    """Name the first step that is at a revision which no longer runs."""
    operations = (step.operation for step in pipeline.steps)
    retired = [each.name for each in operations if each.revision < each.oldest_revision]
    return f"an earlier algorithm of {retired[0]}" if retired else None


def _with_recorded_revisions(pipeline: Pipeline, attrs: Attributes) -> Pipeline | None:
    """Return the pipeline as a result's attributes record it, or None if it has other steps."""
    count = len(pipeline.steps)
    records = provenance.recorded_steps(attrs)[-count:]
    if [each.get("op") for each in records] != [step.operation.name for step in pipeline.steps]:
        return None
    steps = []
    revisions = provenance.recorded_revisions(attrs)[-count:]
    for step, record, revision in zip(pipeline.steps, records, revisions, strict=True):
        operation = step.operation
        if revision > operation.revision:
            return None
        if revision < operation.oldest_revision:
            # A recipe's options may have changed with the algorithm.
            options = {k: v for k, v in record.items() if k not in ("op", "input", "rename")}
            try:
                operation = operation.from_settings(options)
            except InputError:
                return None
        elif revision < 3:
            step = _before_revision_3(step)
            operation = step.operation
        steps.append(replace(step, operation=operation.at_revision(revision)))
    return replace(pipeline, steps=tuple(steps))
