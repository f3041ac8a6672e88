"""`filters`: the convolution kernels that `smooth` applies."""

from facetflow.operations.catalogue.smooth import Smooth
from facetflow.raster.arrays import FloatArray


def filters(
    sigma: float = 1.0, *, stiffness: tuple[float, ...] | None = None, tolerance: float = 1e-4
) -> dict[str, FloatArray]:
    """Return the filters of `smooth` as square arrays, by the names of its outputs.

    They are per pixel, with x along rows, and are to be correlated with the image, as
    `scipy.ndimage.correlate` does.
    """
    designed = Smooth(sigma=sigma, stiffness=stiffness, tolerance=tolerance).filters()
    names = {"image": "value", "dx": "c", "dy": "r", "dxx": "cc", "dxy": "rc", "dyy": "rr"}
    return {name: designed[by_pixel].taps() for name, by_pixel in names.items()}
