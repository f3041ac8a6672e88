"""Choose a few typical crops of a job's source, from a bounded sample at fixed places."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from facetflow.jobs import geometry, scans
from facetflow.jobs.job import ResolvedJob
from facetflow.operations.catalogue.fill import Fill
from facetflow.operations.masking import MASK_OPTION
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, ReadableArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.occupancy import Occupancy
from facetflow.tiling.executors import CallingThread
from facetflow.tiling.regrouping import regrouped
from facetflow.tiling.scattered_order import R2_STEPS

WITH_VOIDS = "with voids"
GOLDEN_STEP = 0.6180339887
CANDIDATES_PER_CROP = 8  # The search ends once so many places have had what it looks for.
MOST_READS = 256  # In the search of a plane, at the default size of a crop.
MOST_PIXELS = MOST_READS * 256 * 256
READ_AT_ONCE = 8
SPARE_PLANES = 8  # These are tried if the first choices hold no data.
PADDING_SIDE, PADDING_WEIGHT = 16, 0.01  # A constant square of this side counts so little as data.
LAG = 4  # Roughness is measured over so many pixels, where the ground counts more than the noise.


@dataclass(frozen=True)
class Choice:
    box: Box  # In one plane of the source.
    kind: str  # Why it was chosen.


@dataclass(frozen=True)
class _Candidate:
    box: Box
    share: float  # Of its pixels, those that are valid and inside any mask.
    roughness: float  # 0 if it is constant.
    void_size: int  # The pixels of its largest void, if the pipeline fills.


def pixels_for(job: ResolvedJob, count: int) -> ReadableArray:
    """Return the source. Of a scan in tall chunks, the likely sinograms are read together first."""
    if not scans.has_tall_chunks(job):
        return job.source.pixels
    context = (
        replace(job.context, executor=CallingThread()) if job.executor.is_remote else job.context
    )
    return regrouped(context, map(boxes.at, _planes(job, count)[0]))


def choose_crops(job: ResolvedJob, pixels: ReadableArray, count: int, side: int) -> list[Choice]:
    """Return up to `count` crops that hold data, spread over the planes of the job's region."""
    extent = boxes.shape_of(job.region)[-2:]
    shape = extent if job.pipeline.whole_planes else tuple(min(side, size) for size in extent)
    planes, spare = _planes(job, count)
    chosen: list[Choice] = []
    constant: list[Choice] = []
    owed = 0  # The crops that earlier planes could not give.
    for plane, own in [*planes.items(), *((each, 0) for each in spare)]:
        if wanted := own + owed:
            candidates = _candidates(job, pixels, plane, shape, wanted)
            picked = _pick([each for each in candidates if each.roughness], wanted)
            constant += [Choice(each.box, "constant") for each in candidates if not each.roughness]
            chosen, owed = chosen + picked, wanted - len(picked)
    return chosen or constant[:1]


def fills_of(job: ResolvedJob) -> list[Fill]:
    """Return the steps for which crops should hold voids."""
    operations = (
        () if job.pipeline.whole_planes else (step.operation for step in job.pipeline.steps)
    )
    return [each for each in operations if isinstance(each, Fill)]


def _planes(job: ResolvedJob, count: int) -> tuple[Counter[Index], list[Index]]:
    """Return how many crops each plane is to give, and some other planes.

    They lie along the diagonal of the leading axes, so that they differ along each.
    """
    leading = job.region[:-2]
    corner, shape = boxes.corner_of(leading), boxes.shape_of(leading)
    stored = _stored_planes(job.context.occupancy, job.region)

    def nearest_stored(index: Sequence[int | np.integer]) -> Index:
        plane = np.add(corner, np.array(index)).astype(int)
        if stored is not None:
            options = np.clip(plane, *stored)
            plane = options[abs(options - plane).sum(axis=1).argmin()]
        return tuple(map(int, plane))

    first = Counter(
        nearest_stored([(2 * n + 1) * size // (2 * count) for size in shape]) for n in range(count)
    )
    total = boxes.size_of(leading)
    numbers = np.linspace(0, total - 1, min(total, SPARE_PLANES + count)).astype(int)
    others = dict.fromkeys(nearest_stored(np.unravel_index(n, shape)) for n in numbers)
    return first, [plane for plane in others if plane not in first]


def _stored_planes(occupancy: Occupancy, region: Box) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the first and the last plane of each layer of objects that has any in the region."""
    if occupancy.exists is None or len(region) == 2 or not occupancy.is_stored(region):
        return None
    under, depth = boxes.cells_under(region, occupancy.object_shape), occupancy.object_shape[:-2]
    layers = np.argwhere(occupancy.exists[under].any(axis=(-2, -1))) + boxes.corner_of(under)[:-2]
    return layers * depth, (layers + 1) * depth - 1


def _places(occupancy: Occupancy, area: Box, shape: Shape) -> Iterator[Box]:
    """Yield crops that are scattered over what is stored of an area in one plane, each once."""
    objects, under = None, area
    if occupancy.exists is not None and occupancy.is_stored(area):
        under = boxes.cells_under(area, occupancy.object_shape)
        objects = np.flatnonzero(occupancy.exists[under])
    seen: set[Index] = set()
    for number in range(4 * MOST_READS):
        part = area[-2:]
        if objects is not None:
            flat = objects[int((0.5 + number * GOLDEN_STEP) % 1 * len(objects))]
            index = np.add(np.unravel_index(flat, boxes.shape_of(under)), boxes.corner_of(under))
            sizes = occupancy.object_shape[-2:]
            whole = boxes.moved(boxes.whole(sizes), (index[-2:] * sizes).tolist())
            part = boxes.intersect(whole, part)
        point = [
            span.start + int((0.5 + number * step) % 1 * (span.stop - span.start))
            for span, step in zip(part, R2_STEPS, strict=True)
        ]
        if (corner := tuple(map(_cell_start, point, area[-2:], shape))) not in seen:
            seen.add(corner)
            yield (*area[:-2], *boxes.moved(boxes.whole(shape), corner))


def _cell_start(position: int, span: slice, size: int) -> int:
    """Cover a span with the fewest cells of a size, and return the start of a position's."""
    length = span.stop - span.start
    count = boxes.ceil_div(length, size)
    number = (position - span.start) * count // length
    return span.start + number * (length - size) // max(count - 1, 1)


def _candidates(
    job: ResolvedJob, pixels: ReadableArray, plane: Index, shape: Shape, wanted: int
) -> list[_Candidate]:
    """Read places of a plane until enough have held data, or voids if the pipeline fills."""
    fills = fills_of(job)
    zooms = geometry.input_zooms(job.pipeline.steps)
    rasters = (job.rasters[number] for number, zoom in enumerate(zooms) if zoom == 1)
    masks = [
        each[MASK_OPTION]
        for each in rasters
        if MASK_OPTION in each and not job.pipeline.whole_planes
    ]

    def measure(place: tuple[int, Box]) -> tuple[int, _Candidate]:
        number, box = place
        values = pixels[box].reshape(shape)
        valid, inside = np.isfinite(values), np.full(shape, not masks)
        for mask in masks:
            inside |= mask[box].reshape(shape)
        size = 0
        if fills and valid.any() and not valid.all():
            size, box = _largest_void(~valid, inside, box, job)
        share = np.mean((valid & inside) * np.where(_is_padding(values), PADDING_WEIGHT, 1))
        return number, _Candidate(box, float(share), _roughness(values), size)

    most = min(MOST_READS, max(MOST_PIXELS // (shape[0] * shape[1]), CANDIDATES_PER_CROP * wanted))
    area = (*boxes.at(plane), *job.region[-2:])
    places = itertools.islice(enumerate(_places(job.context.occupancy, area, shape)), most)
    found: list[_Candidate] = []
    while group := list(itertools.islice(places, READ_AT_ONCE)):
        measured = dict(job.executor.map(measure, group))
        found += [each for _, each in sorted(measured.items()) if each.share or each.void_size]
        useful = sum(bool(each.void_size if fills else each.roughness) for each in found)
        if useful >= CANDIDATES_PER_CROP * wanted:
            break
    return found


def _is_padding(values: FloatArray) -> BoolArray:
    """Mark the squares of a grid that hold only one value, as sea and undeclared collars do."""
    low = high = values
    for axis, size in enumerate(values.shape):
        starts = np.arange(0, size, PADDING_SIDE)
        low, high = np.fmin.reduceat(low, starts, axis), np.fmax.reduceat(high, starts, axis)
    marks = (low == high).repeat(PADDING_SIDE, 0).repeat(PADDING_SIDE, 1)
    return marks[boxes.whole(values.shape)]


def _roughness(values: FloatArray) -> float:
    """Return the mean difference between pixels a few apart, or what little tells it from flat."""
    valid = np.isfinite(values)
    if not valid.any() or values[valid].min() == values[valid].max():
        return 0.0
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.concatenate([abs(v[LAG:] - v[:-LAG]).ravel() for v in (values, values.T)])
        steps = steps[np.isfinite(steps)]
        return float(steps.sum(dtype=float)) / max(steps.size, 1) or float(np.finfo(float).tiny)


def _largest_void(
    missing: BoolArray, inside: BoolArray, box: Box, job: ResolvedJob
) -> tuple[int, Box]:
    """Return the size of a crop's largest void that may be filled, and the crop around that."""
    from scipy import ndimage

    labels, count = ndimage.label(missing)
    fills, sizes = fills_of(job), np.bincount(labels[inside & missing], minlength=count + 1)
    sizes[sizes > max(each.max_size or missing.size for each in fills)] = 0
    only_enclosed = all(each.voids == "enclosed" for each in fills)
    for lines, span, length in zip((labels, labels.T), box[-2:], job.image.shape[-2:], strict=True):
        for line, is_border in ((lines[0], span.start == 0), (lines[-1], span.stop == length)):
            # One that runs along much of a side is likely a collar, or too wide for a preview.
            contact = np.bincount(line, minlength=count + 1)
            if only_enclosed:
                sizes[contact > (0 if is_border else len(line) // 2)] = 0
    if not sizes.any():
        return 0, box
    if sizes.max() > missing.size // 4:  # Around its middle, little of its rim might show.
        return int(sizes.max()), box
    void, spans = np.nonzero(labels == sizes.argmax()), []
    for at, span, bounds in zip(void, box[-2:], job.region[-2:], strict=True):
        size, centre = span.stop - span.start, span.start + int(at.min() + at.max()) // 2
        start = min(max(centre - size // 2, bounds.start), bounds.stop - size)
        spans.append(slice(start, start + size))
    return int(sizes.max()), (*box[:-2], *spans)


def _pick(candidates: Sequence[_Candidate], count: int) -> list[Choice]:
    """Return those with voids first, and then well-filled ones from smooth to rough."""
    with_voids = sorted((c for c in candidates if c.void_size), key=lambda c: -c.void_size)
    chosen = [Choice(each.box, WITH_VOIDS) for each in _apart(with_voids, [])[:count]]
    if not (count := count - len(chosen)):
        return chosen
    others = _apart(sorted(candidates, key=lambda c: -c.share), [each.box for each in chosen])
    full = sum(each.share >= 0.9 * others[0].share for each in others)
    ranked = sorted(others[: max(full, count)], key=lambda c: c.roughness)
    if len(ranked) < 2:
        return chosen + [Choice(each.box, "typical") for each in ranked]
    if (count := min(count, len(ranked))) == 1:  # The median of a micrograph is often background.
        return [*chosen, Choice(ranked[len(ranked) * 4 // 5].box, "detailed")]
    trimmed = min(len(ranked) // 10, (len(ranked) - count) // 2)  # Extremes are not typical.
    ranks = np.linspace(trimmed, len(ranked) - 1 - trimmed, count).round().astype(int)
    kinds = ["smooth", *["medium"] * (count - 2), "rough"]
    return chosen + [Choice(ranked[n].box, kind) for n, kind in zip(ranks, kinds, strict=True)]


def _apart(candidates: Sequence[_Candidate], taken: Sequence[Box]) -> list[_Candidate]:
    """Leave out each that shares more than half of its pixels with an earlier one."""
    kept: list[_Candidate] = []
    for each in candidates:
        others = (*taken, *(other.box for other in kept))
        shared = (boxes.size_of(boxes.intersect(each.box, other)) for other in others)
        if 2 * max(shared, default=0) <= boxes.size_of(each.box):
            kept.append(each)
    return kept
