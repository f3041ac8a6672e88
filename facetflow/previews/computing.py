"""Compute crops of a job's result, and no more of the job than they need."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import xarray as xr

from facetflow import events
from facetflow.jobs import geometry, regions
from facetflow.jobs.fusion import fuse
from facetflow.jobs.job import ResolvedJob
from facetflow.kernels.noise.report import NoiseReport
from facetflow.operations.binding import bind
from facetflow.operations.declaration import Operation
from facetflow.operations.metadata import output_dtypes
from facetflow.previews.plane_context import PlaneContext, Samples
from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays, FloatArray, ReadableArray, Window
from facetflow.raster.boxes import Box, Halo, Index
from facetflow.tiling.blocks import BlockFunction
from facetflow.tiling.context import ImageContext
from facetflow.tiling.sampling import Sampling

LEAST_MARGIN = 128  # Around a crop, for a step that solves the whole image.


class CropComputer:
    """A job's own fused function, whose steps are prepared only for the planes that it is asked."""

    def __init__(self, job: ResolvedJob, crops: Sequence[Box], pixels: ReadableArray) -> None:
        self._job, self._crops, self._pixels = job, crops, pixels
        self._contexts: list[PlaneContext] = []  # Of each step.
        self._by_plane = dict[int, _PrepareByPlane | _SolveNearby]()  # By the number of the step.
        source = replace(job.context, pixels=pixels)
        self.function = fuse(job.pipeline, job.inputs, source, job.rasters, self._bind)

    def _bind(
        self, operation: Operation, image: xr.DataArray, whole: ImageContext
    ) -> BlockFunction:
        earlier = self._job.pipeline.steps[: len(self._contexts)]
        crops = [geometry.result_box(earlier, box) for box in self._crops]
        samples = Samples(crops, any(_is_solved_nearby(step.operation) for step in earlier))
        context = PlaneContext.of(whole, _planes_under(crops[0], operation, image), samples)
        self._contexts.append(context)
        if _is_solved_nearby(operation):
            solve, dtypes = _SolveNearby(operation, image, context), output_dtypes(operation, image)
            self._by_plane[len(earlier)] = solve
            return BlockFunction(operation.name, solve, _margin(operation), dtypes)
        function = bind(operation, image, context)
        if not (context.samples.estimates or operation.spans_image):  # It suits every plane.
            return function
        by_plane = _PrepareByPlane(operation, image, context, function)
        self._by_plane[len(earlier)] = by_plane
        return replace(function, compute=by_plane, halo=operation.halos)

    def compute(self, box: Box) -> tuple[FloatArray, Arrays]:
        """Return the source's pixels in a box, and the result's variables there."""
        function, pixels = self.function, self._pixels
        image = Window.read(pixels, boxes.widen(box, function.halo, boxes.whole(pixels.shape)))
        before = image[box].copy()
        results = function.apply(image, box, function.read_side_inputs(image.box))
        return before, {name: values.copy() for name, values in results.items()}

    def noise(self, plane: Index) -> list[NoiseReport]:
        """Return the noise that the steps have found in a plane."""
        steps = zip(self._job.pipeline.steps, self._contexts, strict=True)
        return [
            each for s, context in steps for each in s.operation.noise_reports(context, [plane])
        ]

    def findings(self, crop: Box) -> list[str]:
        """Say what else the steps have found under a crop."""
        steps = self._job.pipeline.steps
        return [
            each
            for number, by_plane in self._by_plane.items()
            for each in by_plane.findings(geometry.result_box(steps[:number], crop))
        ]

    def caveats(self) -> list[str]:
        """Say in what the crops may differ from the job's result, and what they do not show."""
        said, job = [], self._job
        plane = boxes.whole(job.image.shape[-2:])
        for step, image, context in zip(
            job.pipeline.steps, job.inputs, self._contexts, strict=True
        ):
            operation, name = step.operation, step.operation.name
            margin = _margin(operation)[-1]
            is_cut = job.image.shape[-2:] != image.shape[-2:] or any(
                boxes.widen(box[-2:], margin, plane) != plane for box in self._crops
            )
            if _is_solved_nearby(operation) and is_cut:
                effect = (
                    "a void that reaches beyond that may stay missing, or be filled otherwise"
                    if operation.fills
                    else "the job's result will differ, most in its broad shapes"
                )
                said.append(
                    f"{name} works on the whole image, but here on each crop with a margin of "
                    f"{margin} pixels; {effect}"
                )
            elif not operation.is_bitwise_tileable:
                said.append(
                    f"{name} may round otherwise in a tile, so the job's last digits may differ"
                )
            if context.samples.was_cut_short and operation.spans_image:
                said.append(f"{name} summarises each whole plane, but here only some of its cells")
            elif context.samples.was_cut_short:
                said.append(
                    f"{name} found little data to sample, and took the crops too; the job "
                    "searches on, so its estimates may differ"
                )
        if job.source.parts and not any(s.operation.name == "deseam" for s in job.pipeline.steps):
            from facetflow.outofcore.deseam import advice_on_steps

            said += advice_on_steps(job.source.pixels, job.source.parts)
        return said


def _is_solved_nearby(operation: Operation) -> bool:
    """A summary can be taken of some cells of a plane. A solve needs all that lie together."""
    return operation.spans_image and not operation.prepares_on_demand


def _margin(operation: Operation) -> Halo:
    *leading, rows, columns = operation.halos
    return (*leading, max(rows, LEAST_MARGIN), max(columns, LEAST_MARGIN))


def _planes_under(tile: Box, operation: Operation, image: xr.DataArray) -> Box:
    """Return the planes that a tile and its halo lie in."""
    return boxes.widen(tile, operation.halos, boxes.whole(image.shape))[:-2]


class _PrepareByPlane:
    """Computes a step that samples each plane, and prepares it as each is first needed."""

    def __init__(
        self, operation: Operation, image: xr.DataArray, context: PlaneContext, first: BlockFunction
    ) -> None:
        self._operation, self._image, self._context = operation, image, context
        self._functions = {self._key(context.planes): first}
        self._lock = threading.Lock()

    @staticmethod
    def _key(planes: Box) -> Index:
        return *boxes.corner_of(planes), *boxes.shape_of(planes)

    def _function(self, tile: Box) -> BlockFunction:
        planes = _planes_under(tile, self._operation, self._image)
        with self._lock:
            if (key := self._key(planes)) not in self._functions:
                context = replace(self._context, planes=planes)
                self._functions[key] = bind(self._operation, self._image, context)
        return self._functions[key]

    def findings(self, box: Box) -> list[str]:
        say = self._function(box).findings
        return say(box) if say else []

    def __call__(self, image: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        return self._function(tile).compute(image, tile, rasters)


@dataclass(frozen=True)
class _PieceContext(ImageContext):
    """A piece of an image, whose statistics are still those of its whole planes."""

    whole: PlaneContext | None = None

    def sample(
        self, statistic: Callable[[FloatArray], Sequence[float]], sampling: Sampling | None = None
    ) -> FloatArray:
        assert self.whole
        return self.whole.sample(statistic, sampling)[self.whole.planes]


@dataclass(frozen=True)
class _SolveNearby:
    """Computes a whole-image step as if a tile with a margin were the whole image."""

    operation: Operation
    image: xr.DataArray
    context: PlaneContext
    found: dict[Index, list[str]] = field(default_factory=dict)  # In each plane that was solved.

    def findings(self, box: Box) -> list[str]:
        return self.found.get(boxes.corner_of(box)[:-2], [])

    def __call__(self, image: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        box = boxes.widen(tile, _margin(self.operation), image.box)
        piece = image[box].copy()
        labelled = regions.cropped(self.image.to_dataset(name="image"), box)["image"]
        context = _PieceContext(
            piece,
            rasters={name: each.cropped(box) for name, each in self.context.rasters.items()},
            whole=replace(self.context, planes=box[:-2]),
        )
        # What the step would advise about this piece does not hold for the image.
        with (
            events.redirect(events.Advice, events.ignore),
            events.redirect(events.Progress, events.ignore),
        ):
            function = bind(self.operation, labelled.rename(self.image.name), context)
            if function.findings:
                self.found[boxes.corner_of(box)[:-2]] = function.findings(boxes.whole(piece.shape))
            return function.on(piece, boxes.relative_to(tile, box))
