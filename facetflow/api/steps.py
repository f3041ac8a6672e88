"""`step` and `register`: a user's own code as an operation."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from facetflow.api.functions import as_function
from facetflow.errors import InputError
from facetflow.operations import registry
from facetflow.operations.declaration import MAX_HALO
from facetflow.operations.function_step import FunctionStep
from facetflow.operations.options import Name, Whole

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

    from facetflow.raster.arrays import FloatArray

Declared = TypeVar("Declared")
HALO = Whole(0, MAX_HALO)


def step(
    function: Callable[[FloatArray], ArrayLike],
    halo: int | tuple[int, ...] = 0,
    name: str | None = None,
    *,
    units: str | None = None,
) -> Callable[..., xr.Dataset]:
    """Make a function of planes into a step, for arrays, jobs, plans, previews and clusters.

    The function is called for each tile with its halo, and the result is that of one call on the
    whole plane. A sample shows first whether the halo is wide enough. A job resumes only if the
    function's code, and the values that it uses, are as they were.

    Parameters
    ----------
    function : callable
        It takes a 2-D array of floats, with NaN for missing, and returns one of the same shape.
        It may change its argument, and is called from several threads at once.
    halo : int or tuple, default 0
        How far from a pixel the function looks, in pixels. With three numbers, for z, y and x, it
        gets volumes.
    name : str, optional
        For messages, and for the result's record of its steps; by default the function's own.
    units : str, optional
        The unit of the result, if that is not the image's.

    Returns
    -------
    callable
        It takes an image and `where`, and returns a Dataset with `image`, as other operations do.
        In a list of steps it stands for itself, or is the `op` of a table.

    Examples
    --------
    >>> from scipy import ndimage
    >>> median = ff.step(lambda plane: ndimage.median_filter(plane, 3), halo=1, name="median")
    >>> float(median(np.eye(8))["image"][4, 4])
    0.0
    """
    if not callable(function):
        raise InputError(f"step takes a function of a plane, not {type(function).__name__}")
    own_name = getattr(getattr(function, "func", function), "__name__", "")
    name = registry.check_name(
        (own_name.isidentifier() and own_name) or "step" if name is None else name
    )
    if isinstance(halo, list | tuple):
        if len(halo) not in (2, 3):
            raise InputError("halo must be one number, or one for each of two or three axes")
        halo = tuple(HALO.check("each halo", each) for each in halo)
    summary = (inspect.isfunction(function) and inspect.getdoc(function)) or f"Apply {name}."
    members = {
        "name": name,
        "function": staticmethod(function),
        "halo": halo if isinstance(halo, tuple) else HALO.check("halo", halo),
        "units": None if units is None else Name().check("units", units),
        "__doc__": summary,
        "__module__": __name__,
    }
    return as_function(type(name, (FunctionStep,), members))


def register(operation: Declared) -> Declared:
    """Make an operation known by its name, so that pipeline files can use it in this process.

    Parameters
    ----------
    operation : step or subclass of Operation
        It is returned, so this works as a decorator. It also becomes `facetflow.NAME`.

    Examples
    --------
    >>> halve = ff.register(ff.step(lambda plane: plane / 2, name="halve"))
    >>> ff.halve(np.ones((2, 2)))["image"].item(0, 0)
    0.5
    """
    if not (kind := registry.declaration_of(operation)):
        raise InputError("register takes a step, or a subclass of Operation that has a name")
    registry.add(kind)
    return operation
