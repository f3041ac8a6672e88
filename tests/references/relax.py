import numpy as np

TERMS = {"flat": 1, "sloped": 3, "quadratic": 6}


def basis(window):
    """Return the monomials 1, r, c, rr, rc, cc on a window, one row per pixel."""
    r, c = (np.indices((window, window)).reshape(2, -1) - window // 2).astype(float)
    return np.stack([r**0, r, c, r * r, r * c, c * c], axis=1)


def relax(image, model, window):
    """Return each pixel's value and RMS error, and how far ahead its best block is of the next."""
    design = basis(window)[:, : TERMS[model]]
    offers = {pixel: [] for pixel in np.ndindex(image.shape)}
    for top, left in np.ndindex(*(max(size - window + 1, 0) for size in image.shape)):
        block = image[top : top + window, left : left + window].astype(float).ravel()
        if np.isfinite(block).all():
            fitted = design @ np.linalg.lstsq(design, block)[0]
            error = np.sqrt(np.mean((fitted - block) ** 2))
            for (r, c), value in np.ndenumerate(fitted.reshape(window, window)):
                offers[top + r, left + c].append((error, value))
    values, errors = image.astype(float), np.full(image.shape, np.nan)
    lead = np.full(image.shape, np.inf)
    for pixel, offered in offers.items():
        offered.sort()
        if offered:
            errors[pixel], values[pixel] = offered[0]
        if len(offered) > 1:
            lead[pixel] = offered[1][0] - offered[0][0]
    return values, errors, lead
