"""Block shrinkage, one block at a time."""

import numpy as np
from scipy import ndimage


def basis(size):
    """Gram-Schmidt on a constant, a ramp and the higher cosines."""
    x = (np.arange(size) + 0.5) / size
    rows = []
    for k in range(size):
        row = 0.5 - x if k == 1 else np.cos(np.pi * k * x)
        row = row - sum((row @ other) * other for other in rows)
        rows.append(row / np.linalg.norm(row))
    return np.array(rows)


def shrink(image, pilot, level, variances, tuning, corner, keep_plane=True):
    """Return the weighted mean of the blocks' estimates, and NaN where no whole block lies."""
    size, stride, matrix = tuning.size, tuning.stride, basis(tuning.size)
    taper = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** tuning.taper
    taper = np.outer(taper, taper)
    frequency = np.hypot(*np.indices((size, size)))
    thresholds = (
        tuning.threshold
        * variances
        * (3 * np.maximum(frequency, 1) / size) ** tuning.frequency_exponent
    )
    corners, sides = tuning.corners, tuning.sides
    neighbours = [[corners, sides, corners], [sides, 1, sides], [corners, sides, corners]]
    middle_rows = np.isin(np.arange(size) % stride, [stride // 2 - 1, stride // 2])
    total, weights = np.zeros((2, *image.shape))
    for top in range(-corner[0] % stride, image.shape[0] - size + 1, stride):
        for left in range(-corner[1] % stride, image.shape[1] - size + 1, stride):
            block = np.s_[top : top + size, left : left + size]
            if np.isnan(image[block]).any():
                continue
            noise = np.mean(level[block][middle_rows] ** 2)
            data = matrix @ image[block] @ matrix.T
            energy = (data if pilot is None else matrix @ pilot[block] @ matrix.T) ** 2 / noise
            kept = (frequency <= 1) & keep_plane
            energy[kept] = energy[1, 1]
            ratio = ndimage.correlate(energy, neighbours, mode="mirror") / thresholds
            ratio = ratio**3 if pilot is None else ratio
            gain = np.where(kept, 1, ratio / (1 + ratio))
            excess = np.sum((1 - gain) ** 2 * (data**2 / noise - variances))
            risk = (np.sum(gain**2 * variances) + tuning.misfit_cost * max(excess, 0)) / size**2
            weight = taper / (noise * (risk + tuning.least_variance)) ** 2
            total[block] += weight * (matrix.T @ (gain * data) @ matrix)
            weights[block] += weight
    return total / np.where(weights > 0, weights, np.nan)
