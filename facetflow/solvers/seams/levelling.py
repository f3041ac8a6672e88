"""Fit an offset and a tilt to each part, and any vignette to all, from the steps at their seams.

It is sparse, reweighted least squares with priors. The size of each kind of term is learned from
the seams, so a kind that they do not call for is left out.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from facetflow.raster.arrays import BoolArray, FloatArray, IntArray
from facetflow.solvers.seams import vignette

ROUNDS, ROUNDS_OF_MANY, MANY = 14, 4, 1500  # The last is a count of parts.
FIRST_ROUNDS = 4
PROBES = 12  # Of a trace that is too large to be taken exactly.
CORRELATED = 6  # About so many segments share a misfit that exceeds their errors.
MOST_TILT = 0.02  # Of a camera's gain. More would let the parts fold together into false shading.
TAILS = 4  # The degrees of freedom of the segments' errors.
WILD = 5  # In standard deviations of its kind: for a part's term to stand alone.
OFFSET, TILT, SHARED = range(3)  # The kinds of terms. Each degree of the vignette is one.


class Seams(NamedTuple):
    """Segments between parts that are numbered from 0."""

    parts: IntArray  # The first and the second.
    terms: FloatArray  # In each of the two: 1, and the row and the column from about -1 to 1.
    steps: FloatArray
    errors: FloatArray

    def only(self, chosen: BoolArray) -> "Seams":
        return Seams._make(each[chosen] for each in self)


class Shared(NamedTuple):
    """What is known of the vignette."""

    terms: FloatArray  # For each segment: those in its second part, less those in its first.
    normal: FloatArray
    right: FloatArray


class Levels(NamedTuple):
    own: FloatArray  # For each part, the factors of its terms.
    vignette: FloatArray

    def steps(self, seams: Seams, shared: Shared | None) -> FloatArray:
        heights = (self.own[seams.parts] * seams.terms).sum(-1)
        return heights[:, 1] - heights[:, 0] + (shared.terms @ self.vignette if shared else 0)


def level(seams: Seams, freedom: FloatArray, shared: Shared | None) -> Levels:
    """`freedom` scales the variance of each part's terms; 0 holds a term fixed."""
    (count, each), unit = freedom.shape, float(np.median(seams.errors))
    terms, columns = seams.terms * [[-1], [1]], each * seams.parts[..., None] + np.arange(each)
    starts = np.arange(0, terms.size + 1, 2 * each)
    design = sparse.csr_array((terms.ravel(), columns.ravel(), starts), (len(terms), freedom.size))
    dense = shared.terms if shared else np.zeros((len(terms), 0))
    degrees = np.minimum(vignette.DOWN + vignette.ACROSS, vignette.DEGREE + 1)[: dense.shape[1]]
    kinds = np.r_[np.tile([OFFSET, TILT, TILT], count), SHARED + degrees - 1]
    scales = np.r_[freedom.ravel(), np.ones(len(degrees))]
    wide = float(abs(seams.steps)[abs(seams.steps) > 3 * seams.errors].max(initial=unit)) ** 2
    variances = np.where(kinds < SHARED, wide * np.where(kinds == OFFSET, 1, 0.01), 0.1) * scales
    doubt = np.where(np.arange(kinds.max() + 1) < SHARED, 1, 0.01)  # It favours fewer kinds.
    excess, misfit = 0.0, np.zeros(len(terms))
    for _ in range(FIRST_ROUNDS):  # Tilts could explain a cliff, so it is first found without them.
        weights = 1 / (TAILS * (seams.errors**2 + excess) + misfit**2)
        found, _ = _solved(design, shared, weights, seams.steps, variances * (kinds != TILT))
        misfit = seams.steps - design @ found[: freedom.size] - dense @ found[freedom.size :]
        excess = _excess(misfit, seams.errors, 1)
    for _ in range(ROUNDS if count < MANY else ROUNDS_OF_MANY):
        expected = seams.errors**2 + CORRELATED * excess
        weights = (TAILS + 1) / (TAILS * expected + misfit**2)
        if shared:
            variances[kinds == TILT] = np.minimum(variances, MOST_TILT**2 * scales)[kinds == TILT]
        variances *= variances > 1e-6 * unit**2
        found, known = _solved(design, shared, weights, seams.steps, variances)
        misfit = seams.steps - design @ found[: freedom.size] - dense @ found[freedom.size :]
        excess = _excess(misfit, seams.errors, 1 - known.sum() / len(misfit))
        # A term that stands far out keeps a variance of its own, and does not widen the others'.
        squares = found**2 / np.maximum(scales, 1e-30)
        is_wild = (kinds < SHARED) * (known > 0.5) * (squares > WILD**2 * _typical(squares, kinds))
        usual = np.bincount(kinds, squares * ~is_wild) / (
            np.bincount(kinds, known * ~is_wild) + doubt
        )
        variances = scales * np.where(is_wild, squares, usual[kinds])
    return Levels(found[: freedom.size].reshape(freedom.shape), found[freedom.size :])


def _typical(squares: FloatArray, kinds: IntArray) -> FloatArray:
    """Return the variance that the median of its kind gives each offset and tilt."""
    medians = [np.median(squares[kinds == kind]) / 0.455 for kind in (OFFSET, TILT)]
    return np.take(medians, kinds, mode="clip")


def _excess(misfit: FloatArray, errors: FloatArray, free_share: float) -> float:
    """Return the variance that the segments have beyond their errors, as warped parts give."""
    return max(float(np.median(misfit**2 / 0.455 / max(free_share, 0.2) - errors**2)), 0)


def _solved(
    design: sparse.csr_array,
    shared: Shared | None,
    weights: FloatArray,
    steps: FloatArray,
    variances: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Return the most likely terms, and the share of each that the data decides."""
    roots, count = np.sqrt(variances), design.shape[1]
    active = np.flatnonzero(roots[:count])
    rows = (
        sparse.diags_array(np.sqrt(weights)) @ design[:, active] @ sparse.diags_array(roots[active])
    )
    normal = (rows.T @ rows + sparse.eye_array(len(active))).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    solve = (
        linalg.splu(normal, **options, options={"SymmetricMode": True}).solve
        if len(active)
        else np.copy
    )
    found, known, data = np.zeros(len(roots)), np.zeros(len(roots)), np.sqrt(weights) * steps
    if shared:  # Its few terms touch every segment, so they are eliminated apart.
        own = roots[count:]
        dense = np.sqrt(weights)[:, None] * shared.terms * own
        coupling = solve(across := rows.T @ dense)
        reduced = dense.T @ dense + own * shared.normal * own[:, None] - across.T @ coupling
        inverse = np.linalg.inv(reduced + np.eye(len(own)))
        scaled = inverse @ (dense.T @ data + own * shared.right - coupling.T @ (rows.T @ data))
        found[count:], known[count:], data = (
            own * scaled,
            1 - inverse.diagonal(),
            data - dense @ scaled,
        )
    found[active] = roots[active] * solve(rows.T @ data)
    is_small = len(active) <= 50 * PROBES
    signs = np.random.default_rng(0).choice([-1, 1], (len(active), PROBES)) / PROBES**0.5
    probes = np.eye(len(active)) if is_small else signs
    known[active] = 1 - (probes * solve(probes)).sum(1)
    return found, known
