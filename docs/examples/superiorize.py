"""
superiorize: solve your own equations
=====================================

`superiorize` is the loop inside :func:`~facetflow.reconstruct`, for any problem that fits in
memory. Here the equations are a blur: we smeared a photograph sideways by 9 pixels, and added noise
of 2 grey levels. `LinearSystem` turns the blur's matrix into the two functions that the loop needs.
"""

import numpy as np
from _figures import GREY, cover, errors, panels, sheet, signed
from _scores import tune
from scipy import linalg, sparse
from skimage import data, restoration

import facetflow as ff

side, length, noise = 128, 9, 2
truth = data.camera()[90:218, 200:328].astype(float)
smear = np.roll(np.arange(side) < length, -(length // 2)) / length  # It wraps at the sides.
matrix = sparse.kron(sparse.eye_array(side), linalg.circulant(smear), format="csr")
blurred = np.random.default_rng(0).normal(matrix @ truth.ravel(), noise).reshape(side, side)

system = ff.LinearSystem(matrix, blurred, lower=0, upper=255, relaxation=0.2)
epsilon = noise * side * np.sqrt(length)  # How far the noise puts the truth from the equations.
sharp = ff.superiorize(blurred, system.art, system.proximity, epsilon=epsilon)["image"]

cover(panels({"blurred": blurred, "superiorize": sharp}, GREY), np.s_[:, 18:110])

# %%
# Beside Wiener's filter
# ----------------------
# Without the perturbation, the sweeps stop at the same distance from the equations, with ripples
# and noise left in. Wiener's filter does better on thin lines and is far faster, but it only undoes
# a blur that is the same everywhere.

plain = ff.superiorize(blurred, system.art, system.proximity, epsilon=epsilon, perturbation=None)
kernel = np.full((1, length), 1 / length)
wiener = tune(
    "scikit-image's Wiener",
    lambda balance: restoration.wiener(blurred, kernel, balance, clip=False).clip(0, 255),
    truth,
    balance=np.geomspace(1e-4, 0.1, 16),
)
images = {
    "superiorize": sharp,
    "superiorize\nperturbation=None": plain["image"],
    wiener.title: wiener.image,
}
sheet(panels(images, GREY), errors(images, truth, signed("less the truth (grey levels)", 50)))

# %%
# Image: `skimage.data.camera`, CC0, by Lav Varshney.
#
# Reference: :func:`facetflow.superiorize` and :class:`facetflow.LinearSystem`.
