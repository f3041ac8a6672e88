"""What a pipeline does to grids and metadata, worked out without computing a pixel."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import xarray as xr

from facetflow.errors import InputError
from facetflow.jobs.pipelines import Pipeline, Step, Variable
from facetflow.operations.binding import check_input
from facetflow.operations.metadata import as_dataset, output_dtypes
from facetflow.raster import boxes, provenance
from facetflow.raster.boxes import Box, Halo, ceil_div
from facetflow.raster.description import RasterDescription
from facetflow.raster.images import as_image
from facetflow.raster.occupancy import Occupancy
from facetflow.raster.placeholder import Placeholder


def describe(
    pipeline: Pipeline, image: xr.DataArray
) -> tuple[Pipeline, list[xr.DataArray], xr.Dataset]:
    """Check a pipeline against an image, and set the options that its steps take from metadata.

    Return it with each step's input and with its result, which have placeholders for pixels.
    """
    steps, inputs, results = list[Step](), list[xr.DataArray](), list[xr.Dataset]()
    for step in pipeline.steps:
        own = image if step.upstream is None else as_input(results[step.upstream][step.input])
        check_input(step.operation, own)
        operation = step.operation.for_image(own)
        shape, dtypes = operation.result_shape(own.shape), output_dtypes(operation, own)
        empty = {name: Placeholder(shape, dtype) for name, dtype in dtypes.items()}
        steps.append(replace(step, operation=operation))
        inputs.append(own)
        results.append(as_dataset(operation, own, empty))
    variables = {name: results[n][own].variable for name, (n, own) in pipeline.writers.items()}
    if taken := variables.keys() & {*results[-1].coords, *results[-1].dims}:
        raise InputError(f"an output cannot be named {min(taken)}, as a coordinate is; rename it")
    records = [
        step.operation.recorded_settings()
        | ({} if step.input == "image" else {"input": step.input})
        | ({"rename": step.renamed} if step.renamed else {})
        for step in steps
    ]
    history = provenance.record(image.attrs, records, [step.operation.revision for step in steps])
    result = xr.Dataset(variables, results[-1].coords, history)
    return replace(pipeline, steps=tuple(steps)), inputs, result


def as_input(image: xr.DataArray) -> xr.DataArray:
    """Return an image as a step takes it. Its dimensions stay in the order that the job chose."""
    return as_image(image).transpose(*image.dims)


def stored_before(steps: Sequence[Step]) -> dict[int, list[Variable]]:
    """Return, for each step that spans the image, the earlier outputs that are stored for it.

    It reads its input at least twice. So if any of the steps that lead to that is costly, all
    that is needed of those steps is computed once, and stored.
    """
    found, stored = dict[int, list[Variable]](), set[int]()
    for number, step in enumerate(steps):
        chain, before = [], step.upstream
        while step.operation.spans_image and before is not None and before not in stored:
            chain.append(before)
            before = steps[before].upstream
        if not all(steps[n].operation.is_cheap for n in chain):
            read = ((s.upstream, s.input) for n, s in enumerate(steps) if n not in chain)
            written = ((n, name) for n in chain for name in steps[n].written)
            found[number] = sorted({Variable(n, v) for n, v in (*read, *written) if n in chain})
            stored.update(chain)
    return found


def planes_needed(
    steps: Sequence[Step], inputs: Sequence[xr.DataArray], region: Box
) -> list[Box | None]:
    """Return the planes that each step must prepare for a region of the result; None for all."""
    if any(step.upstream != number - 1 for number, step in enumerate(steps) if number):
        return [None] * len(steps)  # Where it branches, a step may feed several with other halos.
    found, stored, needed = list[Box | None](), stored_before(steps), region[:-2]
    for number in reversed(range(len(steps))):
        operation, image = steps[number].operation, inputs[number]
        whole = boxes.whole(image.shape)
        needed = boxes.widen((*needed, *whole[-2:]), operation.halos, whole)[:-2]
        are_angles = bool(RasterDescription.of(image).quantity.period)  # All planes are sampled.
        is_cut = operation.prepares_by_plane and not are_angles and needed != whole[:-2]
        found.insert(0, needed if is_cut else None)
        if operation.reads_other_planes or are_angles or number in stored:
            needed = whole[:-2]
    return found


def zoom(steps: Sequence[Step]) -> int:
    """Return how many times smaller the result's pixels are than the source's."""
    return math.prod(step.operation.zoom for step in steps)


def input_zooms(steps: Sequence[Step]) -> list[int]:
    """Return, for each step, how many times smaller its input's pixels are than the source's."""
    zooms: list[int] = []
    for step in steps:
        before = step.upstream
        zooms.append(1 if before is None else zooms[before] * steps[before].operation.zoom)
    return zooms


def keeps_grid(steps: Sequence[Step], number: int) -> bool:
    """Return whether the result of a step lies on the source's grid."""
    step = steps[number]
    if step.operation.zoom != 1 or step.operation.whole_planes:
        return False
    return step.upstream is None or keeps_grid(steps, step.upstream)


def cumulative_halos(steps: Sequence[Step], own_halos: Sequence[Halo] = ()) -> list[Halo]:
    """Return, for each step, the halo in source pixels that it and the steps before it need.

    By default each step's own halo is the most that its operation can need.
    """
    own_halos = own_halos or [step.operation.halos for step in steps]
    ndim = max(len(step.operation.halos) for step in steps)
    halos: list[Halo] = []
    for step, halo, finer in zip(steps, own_halos, input_zooms(steps), strict=True):
        before = (0,) * ndim if step.upstream is None else halos[step.upstream]
        halos.append(added_halo(before, halo, finer))
    return halos


def added_halo(before: Halo, own: Halo, finer: int) -> Halo:
    """Add a step's own halo, on a grid so many times finer, to one in pixels of the source."""
    *leading, rows, columns = boxes.padded(own, len(before), 0)
    coarse = (*leading, ceil_div(rows, finer), ceil_div(columns, finer))
    return tuple(a + b for a, b in zip(before, coarse, strict=True))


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
