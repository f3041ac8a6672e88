"""How busy the surroundings of a pixel are, which tells outliers from detail.

Hot pixels and blunders lie evenly over an image. Small, sharp features that crowd where it is busy
are its detail.
"""

import numpy as np

from facetflow.kernels.compiler import Plane, inline
from facetflow.kernels.noise.model import Spikes
from facetflow.kernels.simd.lanes import Lanes, load, maximum, minimum, splat, where

REACH = 6
# Where the squares of 2 x 2 pixels start, from the centre. The innermost four are left out.
STARTS = np.array([-6, -4, -2, 1, 3, 5])
LARGEST_TWIST = 8.0  # In noise levels: the most that one square counts.
NOISE_TWIST = 1.6  # The mean size of a square's mixed difference, in white noise of level 1.
CHANCE = 1.25  # Noise alone seldom gives more than this many times its mean.


def usual_twist(spikes: Spikes) -> float:
    """Return the mean twist, in noise levels, that noise and spikes seldom exceed on a plane."""
    in_square = min(4 * spikes.rate, 1) * (min(0.8 * spikes.spread, LARGEST_TWIST) - NOISE_TWIST)
    return CHANCE * (NOISE_TWIST + in_square)


@inline
def busyness(frame: Plane, row: int, column: int, noise: Lanes, usual: float) -> Lanes:
    """Return by how many noise levels the mean twist around a pixel exceeds the usual one."""
    total = count = splat(0, noise)
    for r in STARTS:
        for c in STARTS:
            if abs(r + 0.5) > 2 or abs(c + 0.5) > 2:
                top, left = row + r, column + c
                above = load(frame, (top, left)) - load(frame, (top, left + 1))
                below = load(frame, (top + 1, left)) - load(frame, (top + 1, left + 1))
                twist = abs(above - below)
                total += where(twist == twist, minimum(twist, LARGEST_TWIST * noise), 0)
                count += where(twist == twist, 1, 0)
    return maximum(total / (count * noise) - usual, 0)
