"""`filters`: the convolution kernels that `smooth` applies."""

from facetflow.operations.catalogue.smooth import Smooth
from facetflow.raster.arrays import FloatArray


def filters(
    sigma: float = 1.0, *, stiffness: tuple[float, ...] | None = None, tolerance: float = 1e-4
) -> dict[str, FloatArray]:
    """Return the filters of `smooth` (Weiss 1989) as square arrays, by its outputs' names.

    They are per pixel, with x along rows, and are to be correlated with the image, as
    `scipy.ndimage.correlate` does.

    Parameters
    ----------
    sigma : float
        The smoothing length, in pixels.
    stiffness : tuple of 3 floats, optional
        The weights of the squares of dxx, dxy and dyy, in pixel units, in place of `sigma`.
    tolerance : float
        The share of a filter's tail that is cut.

    Returns
    -------
    dict
        The filters `image`, `dx`, `dy`, `dxx`, `dxy` and `dyy`.

    Examples
    --------
    >>> taps = ff.filters(sigma=1)["image"]
    >>> taps.shape, round(float(taps.sum()), 6)
    ((41, 41), 1.0)
    """
    designed = Smooth(sigma=sigma, stiffness=stiffness, tolerance=tolerance).filters()
    names = {"image": "value", "dx": "c", "dy": "r", "dxx": "cc", "dxy": "rc", "dyy": "rr"}
    return {name: designed[by_pixel].taps() for name, by_pixel in names.items()}
