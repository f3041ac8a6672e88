"""The thresholds that `edges` finds for each plane, and their record in a result."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from facetflow.kernels.plate.gradient_noise import GradientNoise, gradient_noise
from facetflow.kernels.plate.significant_edges import least_gradient
from facetflow.operations.noise_models import MOST_PLANES_RECORDED
from facetflow.raster.arrays import JsonObject
from facetflow.raster.boxes import Box, Index
from facetflow.raster.provenance import EDGES, edges_in_words
from facetflow.tiling.context import ImageContext
from facetflow.tiling.sampling import Sampling


@dataclass(frozen=True)
class EdgeThresholds:
    by_plane: Mapping[Index, GradientNoise]
    sigma: float
    false_alarms: float

    @classmethod
    def estimate(cls, context: ImageContext, sigma: float, false_alarms: float) -> Self:
        statistic = functools.partial(gradient_noise, sigma=sigma)
        found = context.sample_planes(statistic, Sampling(skip_constant=True))
        return cls(found, sigma, false_alarms)

    @property
    def result_attrs(self) -> dict[str, str]:
        planes = sorted(self.by_plane)[:MOST_PLANES_RECORDED]
        return {EDGES: json.dumps([self._report(plane) for plane in planes])}

    def findings(self, box: Box) -> list[str]:
        return [edges_in_words(self._report(tuple(span.start for span in box[:-2])))]

    def _report(self, plane: Index) -> JsonObject:
        noise = self.by_plane[plane]
        values, (_, highest, _) = np.array(noise.model.values), noise.model.variation or (1, 1, 0)
        levels = noise.model.level.at(values) * highest
        thresholds = least_gradient(noise, levels, values, self.sigma, self.false_alarms)
        return {
            "plane": list(plane),
            "values": [float(f"{each:.6g}") for each in values],
            "thresholds": [float(f"{each:.3g}") for each in thresholds],
        }
