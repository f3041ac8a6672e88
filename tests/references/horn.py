"""Derivatives by row and column from 3x3 windows, in plain NumPy."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

ROW, COLUMN = np.indices((3, 3)).reshape(2, 9) - 1


def windows(heights):
    padded = np.pad(heights.astype(float), 1, constant_values=np.nan)
    return sliding_window_view(padded, (3, 3)).reshape(*heights.shape, 9)


def gradient(heights):
    """Return Horn's formula, which is NaN unless all eight neighbours are present."""
    a, b, c, d, _, f, g, h, i = np.moveaxis(windows(heights), -1, 0)
    return ((g + 2 * h + i) - (a + 2 * b + c)) / 8, ((c + 2 * f + i) - (a + 2 * d + g)) / 8


def weighted_gradient(heights):
    """Return the least gradient of the best plane under Horn's weights, and where it is unique."""
    found, is_unique = np.full((2, *heights.shape), np.nan), np.zeros(heights.shape, bool)
    every = windows(heights)
    for row, column in np.argwhere(np.isfinite(heights)):
        present = np.isfinite(every[row, column])
        weights = ((2 - abs(ROW)) * (2 - abs(COLUMN)))[present]
        points = np.stack([ROW, COLUMN, every[row, column]], 1)[present]
        points = (points - np.average(points, 0, weights)) * np.sqrt(weights)[:, None]
        found[:, row, column], _, rank, _ = np.linalg.lstsq(points[:, :2], points[:, 2], 1e-9)
        is_unique[row, column] = rank == 2
    return found, is_unique


def second_derivatives(heights):
    """Return rr, rc and cc of the least-squares quadratic."""
    design = np.stack([ROW**2 / 2, ROW * COLUMN, COLUMN**2 / 2, ROW, COLUMN, ROW**0], 1)
    return np.moveaxis(windows(heights) @ np.linalg.pinv(design)[:3].T, -1, 0)
