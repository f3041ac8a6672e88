"""`superiorize`: the general loop, for feasibility problems of the user's own."""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from facetflow.errors import InputError
from facetflow.operations.catalogue.reconstruct import PERTURBATION
from facetflow.operations.options import Real, Whole
from facetflow.raster.arrays import FloatArray
from facetflow.raster.images import as_numpy
from facetflow.solvers.tomography import superiorization
from facetflow.solvers.tomography.superiorization import Perturbation, Schedule


def superiorize(
    start: ArrayLike,
    feasibility: Callable[[FloatArray], FloatArray],
    proximity: Callable[[FloatArray], float],
    *,
    perturbation: str | Perturbation | None = "facets",
    epsilon: float = Schedule.epsilon,
    step: float | None = None,
    decay: float = Schedule.decay,
    steps: int = Schedule.steps,
    sweeps: int = Schedule.sweeps,
) -> xr.Dataset:
    """Seek a feasible image while lowering an objective (Davidi, Haralick and Herman 2010).

    Parameters
    ----------
    start : 2-D array
        The first image.
    feasibility : callable
        Returns an image nearer to feasible, such as `LinearSystem.art`.
    proximity : callable
        Returns how far an image is from feasible, such as `LinearSystem.proximity`.
    perturbation : str, callable or None
        "facets", "planes" (the convex sum of the blocks' residual norms), "relax" (the change
        that `relax` makes), "tv" or "none". A callable returns an image's objective, and a
        direction of length up to 1 that lowers it.
    epsilon : float
        The proximity at which to stop, in the units of `proximity`.
    step : float, optional
        The first perturbation's length, as a norm over all pixels in the image's units; by default
        2% of the norm of the first sweep's image.
    decay : float
        The factor on that length after each sweep.
    steps : int
        How many perturbations are made before a sweep.
    sweeps : int
        The most sweeps, those that are tried and thrown away included.

    Returns
    -------
    xarray.Dataset
        `image`; `proximity` and `objective` of each accepted iterate; and the attribute `stopped`,
        which is "epsilon", "stalled" or "sweeps".

    Examples
    --------
    Find an image of which every third pixel is known:

    >>> ramp = np.add.outer(np.arange(8.0), np.arange(8.0))
    >>> system = ff.LinearSystem(np.eye(64)[::3], ramp.ravel()[::3])
    >>> result = ff.superiorize(np.zeros((8, 8)), system.art, system.proximity, epsilon=1e-6)
    >>> result.attrs["stopped"]
    'epsilon'
    """
    image = np.ma.filled(as_numpy(start).astype(float), np.nan)
    if image.ndim != 2 or not np.isfinite(image).all():
        raise InputError("start must be a 2-D array of finite numbers")
    if not callable(perturbation):
        name = PERTURBATION.check("perturbation", "none" if perturbation is None else perturbation)
        perturbation = superiorization.PERTURBATIONS[name]
    schedule = Schedule(
        Real().check("epsilon", epsilon),
        None if step is None else Real().check("step", step),
        Real(0, 1, above=True).check("decay", decay),
        Whole(1, 1000).check("steps", steps),
        Whole(1, 10**7).check("sweeps", sweeps),
    )
    if math.isnan(proximity(image)):
        raise InputError("the proximity of the start is NaN")
    outcome = superiorization.superiorize(image, feasibility, proximity, perturbation, schedule)
    labelled = start if isinstance(start, xr.DataArray) else xr.DataArray(image, dims=("y", "x"))
    variables = {
        "image": labelled.copy(data=outcome.image),
        "proximity": ("iterate", outcome.proximity),
        "objective": ("iterate", outcome.objective),
    }
    return xr.Dataset(variables, attrs={"stopped": outcome.stopped})
