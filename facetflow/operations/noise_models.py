"""The noise model of each plane of an image, from samples that do not depend on its tiles."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from facetflow.kernels.denoise.volume_parameters import DEEPEST_RUN
from facetflow.kernels.noise import sharing
from facetflow.kernels.noise.band_estimation import Components, find_components
from facetflow.kernels.noise.estimation import estimate_with_levels
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.noise.report import ADVICE, NoiseReport, report
from facetflow.kernels.noise.sharing import Patches, Shared
from facetflow.kernels.noise.volume_estimation import choose_patches, slab_patches
from facetflow.operations.stack_axis import StackAxis
from facetflow.raster import boxes, provenance
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Index, Shape
from facetflow.tiling.context import ImageContext
from facetflow.tiling.sampling import Estimate, Sampling, Slabs

MOST_PLANES_RECORDED = 64
# The most planes or slabs that shared estimates are made from: of a stack with one axis, of one
# with several, whose channels each need their own, and for the components of bands.
PROBES, PROBES_ACROSS_AXES, BAND_PROBES = 8, 24, 4
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class NoiseModels:
    """The noise model of each plane, by its leading indices."""

    by_plane: Mapping[Index, NoiseModel]
    leading: Shape  # Of the image.
    groups: Sequence[Components] = ()  # Of the bands that are cleaned together.

    def reports(self) -> list[NoiseReport]:
        """Describe the planes, or an even choice of them if there are very many."""
        planes = sorted(self.by_plane)
        every = 1 + (len(planes) - 1) // MOST_PLANES_RECORDED
        return [report(plane, self.by_plane[plane]) for plane in planes[::every]]

    @property
    def result_attrs(self) -> dict[str, str]:
        return {provenance.NOISE: json.dumps(self.reports())}

    def advice(self) -> list[str]:
        """Return one message for each finding, however many planes have it."""
        counts = Counter(each for model in self.by_plane.values() for each in model.findings)
        total = len(self.by_plane)
        return [
            f"{f'in {count} of {total} planes, ' if count < total else ''}denoise {ADVICE[finding]}"
            for finding, count in counts.items()
        ]


@dataclass(frozen=True)
class NoiseEstimator:
    """How the noise of an image is found. It is also the statistic that tasks take of a sample."""

    patches: int
    told: float | str | None  # The level or the law that the user gave.
    has_raster: bool  # Whether the user gave a level for each pixel instead.
    axis: StackAxis | None
    strength: float = 1.0
    spikes: bool = True
    # These follow from the other fields and the image.
    shared: Sequence[Shared] = field(default=(), compare=False)

    def __call__(
        self, sample: FloatArray, given_levels: FloatArray | None = None
    ) -> list[NoiseModel]:
        """Return the model of each plane that the sample goes through."""
        depth = sample.shape[1] if self._slabs else 1
        if given_levels is not None:
            chosen = choose_patches(sample, self.patches) if self._slabs else ...
            return [estimate_with_levels(sample[chosen], given_levels[chosen])] * depth
        model = sharing.model_for(self.patches_of(sample), self.shared, self.told)
        if depth == 1 or isinstance(self.told, float):
            return [model] * depth
        return sharing.models_in_slab(sample, model, self.patches, self.told)

    def patches_of(self, sample: FloatArray) -> Patches:
        if not (self.axis and self._slabs):
            return Patches(sample)
        if isinstance(self.told, float):
            return Patches(sample[choose_patches(sample, self.patches)])
        return slab_patches(sample, self.patches, self.axis.kind == "movie" or bool(self.told))

    def estimate(self, context: ImageContext, planes: Sequence[Index] | None = None) -> NoiseModels:
        """Return the models of these planes, or of all."""
        leading = context.pixels.shape[:-2]
        estimator = replace(self, shared=self._shared_models(context))
        found = estimator.models(context, planes)
        scaled = {id(model): self._as_asked(model) for model in found.values()}
        by_plane = {plane: scaled[id(found[plane])] for plane in planes or found}
        is_mixed = self.axis and self.axis.kind == "bands" and planes is None
        groups = estimator.band_groups(context, found) if is_mixed else ()
        return NoiseModels(by_plane, leading, groups)

    def _as_asked(self, model: NoiseModel) -> NoiseModel:
        return replace(
            model.at_strength(self.strength), spikes=model.spikes if self.spikes else None
        )

    def models(
        self, context: ImageContext, planes: Iterable[Index] | None
    ) -> dict[Index, NoiseModel]:
        found = self._sample(context, self, planes, ["noise"] if self.has_raster else [])
        if not (slabs := self._slabs):
            return {plane: models[0] for plane, models in found.items()}
        spans = slabs.spans(context.pixels.shape[:-2][slabs.axis])
        places = [k for span in spans for k in range(span.stop - span.start)]
        return {plane: models[places[plane[slabs.axis]]] for plane, models in found.items()}

    def band_groups(
        self, context: ImageContext, known: Mapping[Index, NoiseModel]
    ) -> list[Components]:
        """Return one set of components for the whole image, so that its frames do not flicker."""
        assert self.axis
        leading, axis = context.pixels.shape[:-2], self.axis.position
        slabs, groups = Slabs(axis, DEEPEST_RUN, at_most=True), []
        places = _spread((*leading[:axis], 1, *leading[axis:][1:]), BAND_PROBES)
        sampling = Sampling(self.patches // len(places), skip_constant=True)
        for bands in slabs.spans(leading[axis]):
            stacks = [list(boxes.indices(slabs.box(place, bands))) for place in places]
            lacking = [plane for stack in stacks for plane in stack if plane not in known]
            models = {**known, **self.models(context, lacking)}
            firsts = [stack[0] for stack in stacks]
            samples = context.sample_planes(np.asarray, sampling, firsts, slabs=slabs)
            pairs = [(samples[stack[0]], [models[plane] for plane in stack]) for stack in stacks]
            groups += find_components(
                pairs, bands.start, is_white=self.has_raster or self.told is not None
            )
        return groups

    @property
    def _slabs(self) -> Slabs | None:
        """The planes that are sampled together, if any are."""
        return Slabs(self.axis.position) if self.axis and self.axis.kind != "bands" else None

    def _sample(
        self,
        context: ImageContext,
        statistic: Callable[..., Estimate],
        planes: Iterable[Index] | None,
        rasters: Sequence[str] = (),
    ) -> dict[Index, Estimate]:
        sampling = Sampling(self.patches, skip_constant=True)
        return context.sample_planes(statistic, sampling, planes, rasters, self._slabs)

    def _shared_models(self, context: ImageContext) -> list[Shared]:
        leading = context.pixels.shape[:-2]
        axes = sum(size > 1 for size in leading)
        probes = _spread(leading, PROBES if axes < 2 else PROBES_ACROSS_AXES)
        if slabs := self._slabs:
            probes = sorted({boxes.corner_of(slabs.around(each, leading)) for each in probes})
        if len(probes) < 2 or self.has_raster:
            return []
        samples = self._sample(context, _Probe(self), probes)
        return sharing.shared_models([samples[each] for each in probes], self.patches, self.told)


@dataclass(frozen=True)
class _Probe:
    estimator: NoiseEstimator

    def __call__(self, sample: FloatArray) -> Patches:
        return self.estimator.patches_of(sample)


def _spread(leading: Shape, most: int) -> list[Index]:
    """Return all indices, or so many that are spread evenly along every axis."""
    count = math.prod(leading)
    step = round(count * GOLDEN_RATIO)
    while math.gcd(step, count) != 1:
        step += 1
    numbers = sorted(k * step % count for k in range(min(count, most)))
    return [tuple(map(int, np.unravel_index(number, leading))) for number in numbers]
