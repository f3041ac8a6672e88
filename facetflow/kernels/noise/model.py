"""What `denoise` knows about the noise of one plane."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.curve import Curve

ROUNDING = 12**-0.5  # The standard deviation of rounding, in steps.
# A threshold on variance(median + level) / variance(median). Under Poisson noise, 2.5 means that
# one photon is 1.5 noise levels.
LONE_PHOTON = 2.5
HIGHEST_RATE = 0.3  # Of spikes.

# What the user is told of; `report.ADVICE` has the words.
Finding: TypeAlias = Literal[
    "no noise", "thin evidence", "grain", "colour mosaic", "enlarged", "row noise", "column noise"
]


class Variation(NamedTuple):
    """How far the noise level varies with position, as multiples of the level curve."""

    lowest: float
    highest: float
    response: float  # The mean root of the size of the mixed second difference, at level 1.


class Spikes(NamedTuple):
    """Pixels that are wrong by much more than the noise."""

    rate: float = 1e-4  # Their share of all pixels.
    spread: float = 10.0  # Their standard deviation, in noise levels.
    least_clump: float = 6.0  # The height, in noise levels, from which a small group is wrong too.


class Plateaus(NamedTuple):
    """How to tell narrow areas of one value, such as rivers and saturated spots, from chance."""

    least_count: int = 0  # So many equal values in 5 x 5 pixels are no chance; 0 if any can be.
    floor: float = np.nan  # A value at which the noise is clipped, and which is no plateau.
    ceiling: float = np.nan  # The value of saturated pixels.


@dataclass(frozen=True)
class NoiseModel:
    """The noise of one plane. Levels are standard deviations, in the image's units."""

    level: Curve  # Against the noise-free value.
    values: tuple[float, float, float] = (0, 0, 0)  # The sample's 2%, 50% and 98% points.
    # The variances of the coefficients of a 16 x 16 block at level 1, or None for white noise.
    spectrum: Plane | None = None
    variation: Variation | None = None
    step: Curve | None = None  # To which the values were rounded.
    has_terraces: bool = False  # Not where the noise is given, or too strong to leave any.
    spikes: Spikes | None = Spikes()  # None if no pixel is to be taken for one.
    plateaus: Plateaus = Plateaus()
    findings: tuple[Finding, ...] = ()
    is_filtered: bool = True  # If not, only outliers change.
    strength: float = 1.0  # The user's factor, which `level` includes.
    # If the user gave a level for each pixel: the one that `level` stands for, at strength 1.
    reference_level: float | None = None
    # In a volume, the noise's correlation between planes that are 1, 2 and so on apart.
    z_correlation: tuple[float, ...] = ()

    @property
    def typical_level(self) -> float:
        return float(self.level.at(self.values[1]))

    @property
    def has_lone_photons(self) -> bool:
        """Whether a typical pixel holds so little light that one photon stands above the noise."""
        median, level = self.values[1], self.typical_level
        growth = float(self.level.at(median + level / self.strength) / level) ** 2
        return self.level.square_root and not self.level.quadratic and growth > LONE_PHOTON

    def at_strength(self, strength: float) -> "NoiseModel":
        """Return the model with which so many times as much is removed."""
        return replace(self, level=self.level.times(strength / self.strength), strength=strength)

    def neighbour_correlation(self) -> tuple[float, float]:
        """Return the correlation of the noise in adjacent rows, and in adjacent columns."""
        if self.spectrum is None:
            return 0.0, 0.0
        cosines = np.cos(np.pi * (np.arange(len(self.spectrum)) + 0.5) / len(self.spectrum))
        return float(cosines @ self.spectrum.mean(1)) / len(cosines), float(
            cosines @ self.spectrum.mean(0)
        ) / len(cosines)
