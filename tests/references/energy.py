"""Smoothness energies as sparse matrices, solved directly."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def matrix(weights, present):
    """Return the matrix of weighted squared differences; `weights` maps their orders to weights."""
    total = sparse.csr_array((present.size, present.size))
    for (down, across), weight in weights.items():
        lines = []
        for order, size in zip((down, across), present.shape, strict=True):
            lines.append(sparse.csr_array(np.diff(np.eye(size), order, axis=0)))
        difference = sparse.kron(*lines, "csr")
        weight = np.broadcast_to(weight, present.shape)[down // 2 :, across // 2 :]
        weight = weight[: lines[0].shape[0], : lines[1].shape[0]].ravel()
        whole = abs(difference) @ ~present.ravel() == 0
        total += difference.T @ sparse.diags_array(weight * whole * 1.0) @ difference
    return total.tocsr()


def minimise(weights, present, free, start, right_side=0.0):
    full, free = matrix(weights, present), free.ravel()
    values = np.where(free | ~present.ravel(), 0, start.ravel().astype(float))
    right = np.broadcast_to(right_side, present.shape).ravel() - full @ values
    values[free] = spsolve(full[free][:, free].tocsc(), right[free])
    return np.where(present, values.reshape(present.shape), np.nan)


def plate(tension=0.0):
    bending = 1 - tension
    return {(0, 2): bending, (2, 0): bending, (1, 1): 2 * bending, (0, 1): tension, (1, 0): tension}


def stress(image, stiffness=100, beta=30, rounds=10, rule="bars"):
    """Ran and Farvardin's stressed image, for values on a scale of 255."""
    present, data = np.isfinite(image), np.nan_to_num(image).astype(float)
    weights = {(0, 0): 1.0, (0, 2): stiffness, (2, 0): stiffness}
    for _ in range(rounds):
        stressed = minimise(weights, present, present, data, weights[0, 0] * data)
        across = np.nan_to_num(np.pad(np.diff(stressed, 2, axis=1), ((0, 0), (1, 1)))) ** 2
        down = np.nan_to_num(np.pad(np.diff(stressed, 2, axis=0), ((1, 1), (0, 0)))) ** 2
        if rule == "bars":
            weights[0, 2], weights[2, 0] = (beta / (c + beta / stiffness) for c in (across, down))
        else:
            weights[0, 0] = 1 + (across + down) * stiffness / beta
    return stressed
