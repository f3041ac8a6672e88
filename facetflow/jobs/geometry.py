"""What a pipeline does to grids and metadata, worked out without computing a pixel."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import xarray as xr

from facetflow import events
from facetflow.jobs.pipelines import Pipeline, Step
from facetflow.operations.binding import check_input
from facetflow.operations.metadata import as_dataset, output_dtypes
from facetflow.raster import boxes, provenance
from facetflow.raster.boxes import Box, Halo, ceil_div
from facetflow.raster.images import as_image
from facetflow.raster.occupancy import Occupancy
from facetflow.raster.placeholder import Placeholder


def infer_metadata(
    pipeline: Pipeline, image: xr.DataArray
) -> tuple[list[xr.DataArray], xr.Dataset]:
    """Return each step's input, and the pipeline's result, with placeholders for pixels."""
    inputs: list[xr.DataArray] = []
    results: list[xr.Dataset] = []
    for step in pipeline.steps:
        inputs.append(input_of(step, image, results))
        check_input(step.operation, inputs[-1])
        shape = step.operation.result_shape(inputs[-1].shape)
        dtypes = output_dtypes(step.operation, inputs[-1])
        empty = {name: Placeholder(shape, dtype) for name, dtype in dtypes.items()}
        results.append(as_dataset(step.operation, inputs[-1], empty))
    variables = {name: results[number][name].variable for name, number in pipeline.writers.items()}
    records = [
        step.operation.recorded_settings()
        | ({} if step.input == "image" else {"input": step.input})
        for step in pipeline.steps
    ]
    revisions = [step.operation.revision for step in pipeline.steps]
    history = provenance.record(image.attrs, records, revisions)
    return inputs, xr.Dataset(variables, results[-1].coords, history)


def for_image(pipeline: Pipeline, image: xr.DataArray) -> Pipeline:
    """Return the pipeline with the options set that its steps take from their inputs' metadata."""
    if all(len(step.operation.halos) == 2 for step in pipeline.steps):
        return pipeline  # Only volumes have such options, and the inputs take time to infer.
    with events.redirect(events.Advice, events.ignore):
        inputs, _ = infer_metadata(pipeline, image)
    steps = zip(pipeline.steps, inputs, strict=True)
    return replace(
        pipeline, steps=tuple(replace(s, operation=s.operation.for_image(i)) for s, i in steps)
    )


def input_of(step: Step, source: xr.DataArray, results: Sequence[xr.Dataset]) -> xr.DataArray:
    """Return the image that a step reads. Its dimensions stay in the order that the job chose."""
    image = source if step.upstream is None else results[step.upstream][step.input]
    return as_image(image).transpose(*image.dims)


def input_zooms(steps: Sequence[Step]) -> list[int]:
    """Return, for each step, how many times smaller its input's pixels are than the source's."""
    zooms: list[int] = []
    for step in steps:
        before = step.upstream
        zooms.append(1 if before is None else zooms[before] * steps[before].operation.zoom)
    return zooms


def cumulative_halos(steps: Sequence[Step], own_halos: Sequence[Halo] = ()) -> list[Halo]:
    """Return, for each step, the halo in source pixels that it and the steps before it need.

    By default each step's own halo is the most that its operation can need.
    """
    own_halos = own_halos or [step.operation.halos for step in steps]
    ndim = max(len(step.operation.halos) for step in steps)
    halos: list[Halo] = []
    for step, halo, zoom in zip(steps, own_halos, input_zooms(steps), strict=True):
        *leading, rows, columns = boxes.padded(halo, ndim, 0)
        own = (*leading, ceil_div(rows, zoom), ceil_div(columns, zoom))
        before = (0,) * ndim if step.upstream is None else halos[step.upstream]
        halos.append(tuple(a + b for a, b in zip(before, own, strict=True)))
    return halos


def widest_halo(halos: Iterable[Halo]) -> Halo:
    """Return the largest of several halos along each axis."""
    return tuple(map(max, zip(*halos, strict=True)))


def result_box(steps: Sequence[Step], box: Box) -> Box:
    """Return what a box of the source has become after these steps."""
    for step in steps:
        corner = boxes.corner_of(boxes.zoomed(box, step.operation.zoom))
        box = boxes.moved(boxes.whole(step.operation.result_shape(boxes.shape_of(box))), corner)
    return box


def occupancies(steps: Sequence[Step], source: Occupancy) -> list[Occupancy]:
    """Return where the result of each step may hold data."""
    found: list[Occupancy] = []
    for step in steps:
        before = source if step.upstream is None else found[step.upstream]
        found.append(step.operation.occupancy_after(before))
    return found


def may_fill(steps: Sequence[Step]) -> bool:
    """Return whether the result of these steps can have values where the source has none."""
    return any(step.operation.fills or step.operation.whole_planes for step in steps)
