"""
smooth: smooth and differentiate
================================

`smooth` fits a thin-plate spline, and gives its values and its derivatives, per unit of length
where the image has coordinates. This is a real phase image of a cell, to which we added noise.
"""

import numpy as np
import xarray as xr
from _figures import GREY, Panel, Pixel, cover, errors, panels, sheet, signed
from _scores import tune
from scipy import ndimage
from skimage import data

import facetflow as ff

random = np.random.default_rng(0)
cell = data.cell()[262:486, 316:540]
microns = 0.107 * np.arange(224)
noisy = xr.DataArray(
    random.normal(cell, 20).astype("float32"),
    coords={name: (name, microns, {"units": "um"}) for name in ("y", "x")},
)

result = ff.smooth(noisy, sigma=2, outputs=["image", "dx", "dxx", "dyy"])

pixel = Pixel(0.107, "µm")
gradient = Panel("smooth: dx", result["dx"], signed("grey levels per µm", 150))
cover([Panel("noisy", noisy, GREY), gradient], np.s_[:, 32:192], pixel)

# %%
# The Laplacian is the sum of two outputs.

laplacian = Panel("dxx + dyy", result["dxx"] + result["dyy"], signed("grey levels per µm²", 300))
sheet([*panels({"noisy": noisy, "image": result["image"]}, GREY), laplacian], pixel=pixel)

# %%
# Beside a Gaussian
# -----------------
# These waves are made up, so their derivative is known. Both filters get their best `sigma`. A
# Gaussian flattens the short waves, which then show in its error; the plate flattens them less. The
# gain is less on rough or very noisy images, the Gaussian is much faster, and both blur steps. The
# border is left out, where the Gaussian's reflection would count against it.

y, x = np.mgrid[-16:144, -16:144]
phase = x / 8 + (x + 16) ** 2 / 1200 + np.sin(y / 20)
waves = random.normal(np.sin(phase), 0.05).astype("float32")
inside = np.s_[16:-16, 16:-16]
truth = (np.cos(phase) * (1 / 8 + (x + 16) / 600))[inside]

sigmas = np.arange(0.6, 2.5, 0.1)
plate = tune(
    "smooth",
    lambda sigma: ff.smooth(waves, sigma=sigma, outputs=["dx"])["dx"][inside],
    truth,
    sigma=sigmas,
)
gaussian = tune(
    "SciPy's Gaussian",
    lambda sigma: ndimage.gaussian_filter(waves, sigma, order=(0, 1))[inside],
    truth,
    sigma=sigmas,
)
images = {
    "central differences": np.gradient(waves, axis=1)[inside],
    plate.title: plate.image,
    gaussian.title: gaussian.image,
}
sheet(
    panels(images, signed("dx, per pixel", 0.5)),
    errors(images, truth, signed("less the truth", 0.05)),
)

# %%
# Image: `skimage.data.cell`, CC0, from Müller, Schürmann, Girardo, Cojoc and Guck, Optics Express
# 26(8), 2018.
#
# Reference: :func:`facetflow.smooth`.
