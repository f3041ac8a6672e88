"""Mainguy, Birch and Watson (1991), one window at a time, for data with no exact fits but zero."""

from dataclasses import dataclass

import numpy as np

from tests.references.relax import basis

TERMS = (1, 3, 6)


def redescending(x, s):
    """Return psi and its derivative."""
    if s["psi"] == "bisquare":
        u = x / s["bisquare"]
        inside = abs(u) <= 1
        return inside * x * (1 - u**2) ** 2, inside * (1 - u**2) * (1 - 5 * u**2)
    a, b, c = s["hampel"]
    pieces = [abs(x) <= a, abs(x) <= b, abs(x) <= c]
    height = np.select(pieces, [abs(x), a, a * (c - abs(x)) / (c - b)])
    return np.sign(x) * height, np.select(pieces, [1, 0, -a / (c - b)])


def weights_of(psi, x):
    return np.divide(psi, x, out=np.ones_like(x), where=x != 0)


def irls(design, data, start, scale, s):
    coefficients, solved = start, False
    for step in range(s["huber_steps"] + s["psi_steps"]):
        x = (data - design @ coefficients) / scale
        psi = (
            np.clip(x, -s["huber"], s["huber"])
            if step < s["huber_steps"]
            else redescending(x, s)[0]
        )
        root = np.sqrt(weights_of(psi, x))
        found, _, rank, _ = np.linalg.lstsq(design * root[:, None], data * root)
        if rank == design.shape[1]:
            coefficients, solved = found, True
    return coefficients, solved


def lms(design, data, tuples):
    """Return the coefficients and the scale; `data` has NaN for missing."""
    n, p = np.isfinite(data).sum(), design.shape[1]
    best, length = None, np.inf
    for chosen in tuples:
        if p == 1 or np.isfinite(data[chosen]).all():
            slopes = np.linalg.solve(design[chosen], np.nan_to_num(data[chosen]))[1:]
            rest = np.sort(data - design[:, 1:] @ slopes)[:n]
            halves = rest[n // 2 :] - rest[: n - n // 2]
            at = np.argmax(halves <= halves.min() + 1e-11)
            if halves[at] < length - 1e-11:
                best, length = np.r_[(rest[at] + rest[at + n // 2]) / 2, slopes], halves[at]
    return best, 1.4826 * (1 + 5 / max(n - p, 1)) * length / 2


@dataclass
class Fit:
    order: int
    coefficients: np.ndarray
    scale: float
    residuals: np.ndarray
    s: dict

    def __post_init__(self):
        e, n, p = self.residuals, len(self.residuals), TERMS[self.order]
        self.coefficients = np.pad(self.coefficients, (0, 6 - p))
        self.scale = self.scale if self.scale > 1e-11 else 0
        w = self.weight(e)
        self.gamma, self.eta, self.wrms = w.sum(), 0, 0
        if self.scale:
            psi, slope = redescending(e / self.scale, self.s)
            self.eta = n**2 * self.scale**2 * (psi**2).sum() / ((n - p) * slope.sum() ** 2)
            self.wrms = np.sqrt((w * e**2).sum() / (w.sum() - p)) if w.sum() > p else np.inf
        self.merit = self.wrms**2 if self.s["paradigm"] == 4 else self.eta
        if self.order == 0 and self.s["paradigm"] <= 3:
            self.merit = self.scale**2

    def weight(self, e):
        if not self.scale:
            return (abs(e) < 1e-11) * 1.0
        return weights_of(redescending(e / self.scale, self.s)[0], e / self.scale)


def fits_of(window, s, tuples):
    valid = np.isfinite(window)
    full, data = basis(s["window"]), window[valid]
    fits, coefficients, scale = [], np.array([np.median(data)]), None
    for order, p in enumerate(TERMS[: s["max_order"] + 1]):
        design, solved = full[valid, :p], True
        if s["estimator"] == "lms":
            coefficients, scale = lms(full[:, :p], window, tuples[p])
            solved = coefficients is not None
        else:
            if order:
                start = np.pad(coefficients, (0, p - len(coefficients)))
                coefficients, solved = irls(design, data, start, max(scale, 1e-13), s)
            scale = 1.4826 * np.median(abs(data - design @ coefficients))
        if order == 0 or (solved and len(data) > p):
            fits.append(Fit(order, coefficients, scale, data - design @ coefficients, s))
    return fits


def choose(fits, s):
    small = [fit for fit in fits if fit.scale <= s["threshold"]]
    if s["paradigm"] in (1, 2) and fits[0] in small[:1]:
        return fits[0]
    if s["paradigm"] == 3 and small:
        return small[0]
    if s["paradigm"] == 1 or (s["paradigm"] == 5 and s["estimator"] == "lms"):
        fits = fits[1:] or fits
    return min(fits, key=lambda fit: (fit.merit, -fit.gamma if s["paradigm"] == 5 else 0))


def robust(image, s, tuples=None):
    """Return every output of one pass, for the settings `s`."""
    size, half = s["window"], s["window"] // 2
    padded = np.pad(image.astype(float), half, constant_values=np.nan)
    pixels = list(zip(*np.nonzero(np.isfinite(image)), strict=True))
    chosen = {
        (y, x): choose(fits_of(padded[y : y + size, x : x + size].ravel(), s, tuples), s)
        for y, x in pixels
    }
    names = [
        "image",
        "order",
        "scale",
        "weight",
        "eta",
        "gamma",
        "wrms",
        "dy",
        "dx",
        "dyy",
        "dxy",
        "dxx",
    ]
    results = np.full((len(names), *image.shape), np.nan)
    reach = range(half, -half - 1, -1) if s["postprocess"] else [0]
    for y, x in pixels:
        offers = []
        for r, c in ((r, c) for r in reach for c in reach if (y - r, x - c) in chosen):
            fit = chosen[y - r, x - c]
            a = fit.coefficients
            value = a @ [1, r, c, r * r, r * c, c * c]
            (weight,) = fit.weight(np.array([image[y, x] - value]))
            key = weight == 0, fit.merit / (weight ** s["exponent"] + 0.001), -fit.gamma
            slopes = a[1] + 2 * a[3] * r + a[4] * c, a[2] + a[4] * r + 2 * a[5] * c
            measures = fit.order, fit.scale, weight, fit.eta, fit.gamma, fit.wrms
            offers.append((key, (value, *measures, *slopes, 2 * a[3], a[4], 2 * a[5])))
        results[:, y, x] = min(offers, key=lambda offer: offer[0])[1]
    return dict(zip(names, results, strict=True))
