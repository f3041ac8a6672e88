"""Turn a plane of values into colours."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from facetflow.raster.arrays import FloatArray

Colours: TypeAlias = NDArray[np.uint8]  # Rows, columns, and red, green and blue.
MISSING_COLOUR = (222, 120, 190)


def limits(values: FloatArray, tail: float = 0.01) -> tuple[float, float]:
    """Return the range of the values without both tails, or their extremes if that is empty."""
    valid = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = np.quantile(valid, [tail, 1 - tail])
    return (low, high) if low < high else (valid.min(), valid.max())


def relief(heights: FloatArray, low: float, high: float) -> Colours:
    """Return colours for heights, lit from the upper left so that noise shows."""
    down, across = np.gradient(heights)
    down, across = np.nan_to_num(down), np.nan_to_num(across)
    light = (1 + 0.7 * (down + across)) / np.sqrt(1 + down**2 + across**2)
    level = np.clip((np.nan_to_num(heights) - low) / ((high - low) or 1), 0, 1)
    stops = np.array([(70, 110, 140), (150, 175, 130), (235, 205, 150), (255, 250, 240)])
    tint = np.stack([np.interp(level, np.linspace(0, 1, len(stops)), c) for c in stops.T], -1)
    colours = tint * (0.35 + 0.55 * np.clip(light, 0, 1.18))[..., None]
    return np.where(np.isnan(heights)[..., None], MISSING_COLOUR, colours).astype(np.uint8)


def grey(values: FloatArray, low: float, high: float) -> Colours:
    """Return colours that run from black to white between two values."""
    level = np.clip((np.nan_to_num(values) - low) / ((high - low) or 1), 0, 1)[..., None]
    return np.where(np.isnan(values)[..., None], MISSING_COLOUR, 255 * level).astype(np.uint8)


def by_label(labels: FloatArray) -> Colours:
    """Return colours that tell labels apart, with black for 0."""
    numbers = np.nan_to_num(labels)[..., None]
    colours = (64 + 191 * (numbers * np.sqrt([2, 3, 5]) % 1)) * (numbers != 0)
    return np.where(np.isnan(labels)[..., None], MISSING_COLOUR, colours).astype(np.uint8)


def enlarged(colours: Colours, side: int) -> Colours:
    """Repeat pixels as often as fits a square of this side."""
    zoom = side // max(colours.shape[:2]) or 1
    return colours.repeat(zoom, 0).repeat(zoom, 1)
