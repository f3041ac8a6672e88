"""The steered fill of one group of voids, with whole-image filters and a sparse solve."""

import itertools

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from facetflow.kernels.fill import ground, steering


def derivatives(shape):
    """Yield, for each corner of a pixel, the matrices of its Hessian and of its gradient."""

    def shifted(down, across):
        return sparse.kron(
            *(sparse.eye_array(n, k=k) for n, k in zip(shape, (down, across), strict=True)), "csr"
        )

    here = shifted(0, 0)
    xx, yy = shifted(0, -1) - 2 * here + shifted(0, 1), shifted(-1, 0) - 2 * here + shifted(1, 0)
    for a, b in itertools.product((-1, 1), repeat=2):
        xy = a * b * (shifted(a, b) - shifted(a, 0) - shifted(0, b) + here)
        yield [[xx, xy], [xy, yy]], [shifted(a, 0) - here, shifted(0, b) - here]


def minimise(image, metric, membrane):
    """Minimise `|R H R|^2 + membrane |gradient|^2` at all corners, where R^2 is the metric."""
    values, vectors = np.linalg.eigh(metric.reshape(-1, 2, 2))
    root = vectors * np.sqrt(values)[:, None] @ vectors.transpose(0, 2, 1)
    rows, pairs = [], list(np.ndindex(2, 2))
    for hessian, gradient in derivatives(image.shape):
        for i, j in pairs:
            factors = (sparse.diags_array(root[:, i, k] * root[:, m, j]) for k, m in pairs)
            rows.append(sum(f @ hessian[k][m] for f, (k, m) in zip(factors, pairs, strict=True)))
        rows += [np.sqrt(membrane) * each for each in gradient]
    residuals, free = sparse.vstack(rows, "csc"), np.isnan(image).ravel()
    filled = np.nan_to_num(image).astype(float).ravel()
    unknown = residuals[:, free]
    filled[free] = spsolve(unknown.T @ unknown, -unknown.T @ (residuals @ filled))
    return filled.reshape(image.shape)


def metric_of(filled, curvature, softening, scale):
    xx, yy = (ndimage.correlate1d(filled, [1, -2, 1], axis) for axis in (1, 0))
    xy = np.gradient(np.gradient(filled, axis=0), axis=1)
    hessian = np.stack([np.stack([xx, xy], -1), np.stack([xy, yy], -1)], -1) / curvature
    hessian = ndimage.gaussian_filter(hessian, steering.HESSIAN_SCALE, radius=2, axes=(0, 1))
    radius = int(np.ceil(2.5 * scale))
    tensor = ndimage.gaussian_filter(hessian @ hessian, scale, radius=radius, axes=(0, 1))
    values, vectors = np.linalg.eigh(tensor + steering.FLOOR * np.eye(2))
    ratio = (values[..., 0] / values[..., 1] + steering.LEAST_RATIO) / (1 + steering.LEAST_RATIO)
    size = np.minimum(values.sum(-1), steering.MAX_CURVATURE) ** (-softening / 2)
    stiffness = size[..., None] * ratio[..., None] ** (steering.ANISOTROPY * np.array([-0.5, 0.5]))
    return vectors * stiffness[..., None, :] @ vectors.swapaxes(-1, -2)


def sums_of_ground(image):
    """Return the void's area and rim, and the ground's squared second differences, counted."""
    void, sums = np.isnan(image), np.zeros(ground.SUM_COUNT)
    sums[0] = void.sum()
    for pixel, step in itertools.product(
        np.argwhere(void), np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])
    ):
        if void[tuple(pixel + step)]:
            continue
        sums[1] += 1
        for distance, (k, lag), axis in itertools.product(
            range(1, 9), enumerate((1, 2, 8)), np.eye(2, dtype=int)
        ):
            a, b, c = (
                float(image[tuple(pixel + distance * step + n * lag * axis)]) for n in (-1, 0, 1)
            )
            if not np.isnan(a + b + c):
                sums[[2 + k, 5 + k]] += (a - 2 * b + c) ** 2, 1
    return sums


def fill(image, scale=None):
    """The image must have one group of voids, 16 pixels or more from its border."""
    membrane, curvature, softening, own_scale = np.ravel(
        ground.Steering.of(sums_of_ground(image)[None])
    )
    filled = minimise(image, np.broadcast_to(np.eye(2), (*image.shape, 2, 2)), membrane)
    for _ in range(steering.ROUNDS):
        filled = minimise(
            image, metric_of(filled, curvature, softening, scale or own_scale), membrane
        )
    return filled
