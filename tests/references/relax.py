import itertools

import numpy as np

TERMS = {"flat": 1, "sloped": 3, "quadratic": 6}


def basis(window):
    """Return the monomials 1, r, c, rr, rc, cc on a window, one row per pixel."""
    r, c = (np.indices((window, window)).reshape(2, -1) - window // 2).astype(float)
    return np.stack([r**0, r, c, r * r, r * c, c * c], axis=1)


def monomials(shape, model):
    """Return those of the model's degree on a block of any dimension, one row per pixel."""
    axes = np.indices(shape).reshape(len(shape), -1) - np.array(shape)[:, None] // 2
    factors = itertools.combinations_with_replacement(
        [axes[0] ** 0, *axes], list(TERMS).index(model)
    )
    return np.transpose([np.prod([axes[0] ** 0, *each], 0) for each in factors]).astype(float)


def relax(image, model, window):
    """Return each pixel's value and RMS error, and how far ahead its best block is of the next."""
    shape = np.broadcast_to(window, image.ndim)
    design = monomials(shape, model)
    offers = {pixel: [] for pixel in np.ndindex(image.shape)}
    for corner in np.ndindex(*np.maximum(image.shape - shape + 1, 0)):
        block = image[tuple(map(slice, corner, corner + shape))].astype(float).ravel()
        if np.isfinite(block).all():
            fitted = design @ np.linalg.lstsq(design, block)[0]
            error = np.sqrt(np.mean((fitted - block) ** 2))
            for offset, value in np.ndenumerate(fitted.reshape(shape)):
                offers[tuple(np.add(corner, offset))].append((error, value))
    values, errors = image.astype(float), np.full(image.shape, np.nan)
    lead = np.full(image.shape, np.inf)
    for pixel, offered in offers.items():
        offered.sort()
        if offered:
            errors[pixel], values[pixel] = offered[0]
        if len(offered) > 1:
            lead[pixel] = offered[1][0] - offered[0][0]
    return values, errors, lead
