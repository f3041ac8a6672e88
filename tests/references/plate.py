"""Weiss's finite elements, assembled and solved for a whole image."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

# As printed in section 4, for elements of length 1.
PRINTED = [
    np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420,
    np.array([[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]) / 30,
    np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]),
]


def assemble(element, nodes):
    matrix = np.zeros((2 * nodes, 2 * nodes))
    for start in range(0, 2 * nodes - 2, 2):
        matrix[start : start + 4, start : start + 4] += element
    return sparse.csr_array(matrix)


def solve(image, stiffness, weights=1.0):
    """Return the plate's value and derivatives at the nodes; NaN pixels have no weight."""
    (y0, y1, y2), (x0, x1, x2) = ([assemble(k, size) for k in PRINTED] for size in image.shape)
    xx, xy, yy = stiffness
    bending = xx * sparse.kron(y0, x2) + xy * sparse.kron(y1, x1) + yy * sparse.kron(y2, x0)
    right_side, data = np.zeros((2, 2 * len(image), 2 * image.shape[1]))
    right_side[::2, ::2], data[::2, ::2] = np.isfinite(image) * weights, np.nan_to_num(image)
    system = (bending + sparse.diags_array(right_side.ravel())).tocsc()
    nodes = spsolve(system, (right_side * data).ravel()).reshape(data.shape)
    f, dx, dy = nodes[::2, ::2], nodes[::2, 1::2], nodes[1::2, ::2]

    def second(slope, axis):
        """Average the cubics' second derivatives on the two sides of each node."""
        after, before = (np.roll([f, slope], k, axis + 1) for k in (-1, 1))
        right = 6 * (after[0] - f) - 4 * slope - 2 * after[1]
        return (right + 6 * (before[0] - f) + 4 * slope + 2 * before[1]) / 2

    results = {"image": f, "dx": dx, "dy": dy, "dxy": nodes[1::2, 1::2]}
    return results | {"dxx": second(dx, 1), "dyy": second(dy, 0)}
