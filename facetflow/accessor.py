"""The `.ff` accessor, which offers every operation on xarray's arrays and datasets."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

from facetflow.api.functions import FUNCTIONS, function_named

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.api.summary import Summary


class Accessor:
    """The attribute `ff` of every DataArray and Dataset, once facetflow is imported.

    Each operation is a method: `image.ff.relax(window=5)` is `facetflow.relax(image, window=5)`.
    It takes that function's options, and returns its Dataset. `summary` describes a result.

    Parameters
    ----------
    image : xarray.DataArray or xarray.Dataset
        What xarray passes in. Of a dataset, an operation takes the only image, or the one named
        `image`, so calls can be chained.

    Examples
    --------
    >>> ramp = np.add.outer(np.zeros(16), np.arange(16.0))
    >>> result = ff.smooth(ramp).ff.terrain()
    >>> round(result["slope"].item(8, 8))
    45
    """

    def __init__(self, image: xr.DataArray | xr.Dataset) -> None:
        self._image = image

    def summary(self) -> Summary:
        """Describe a result and how it was made, without computing a pixel.

        It suits what `run` and the operations return, and what `open` gives of a stored result.

        Returns
        -------
        Summary
            Tables that print as text, and that a notebook shows as HTML: the variables with their
            meaning, unit, type and shape; the CRS, pixel size and extent; each step with the
            options that differ from its defaults; the noise that was found; and the version.

        Examples
        --------
        >>> result = ff.smooth(np.eye(16), sigma=2)
        >>> print(result.ff.summary())  # doctest: +ELLIPSIS
        variable  meaning             unit  type     shape
        image     the smoothed image        float64  16 (y) x 16 (x)
        <BLANKLINE>
        grid     pixels, without coordinates
        steps    1. smooth(sigma=2.0)
        version  facetflow ...
        """
        from facetflow.api.summary import summarise

        return summarise(self._image)

    def __getattr__(self, name: str) -> Callable[..., xr.Dataset]:
        if not (function := function_named(name)):
            raise AttributeError(f"facetflow has no operation {name!r}")
        method = functools.partial(function, self._image)
        method.__doc__ = function.__doc__
        return method

    def __dir__(self) -> list[str]:
        return [*FUNCTIONS, "summary"]


def register() -> None:
    """Add the accessor to xarray."""
    import xarray as xr

    if getattr(xr.Dataset, "ff", None) is not Accessor:
        xr.register_dataarray_accessor("ff")(Accessor)
        xr.register_dataset_accessor("ff")(Accessor)
