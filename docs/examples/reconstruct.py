"""
reconstruct: CT slices from few views
=====================================

`reconstruct` seeks a slice that agrees with the readings, and nudges it towards flat facets on the
way. It stops by itself. This scan is simulated: 24 views of a phantom, with noise of 0.5% of the
largest reading.
"""

import numpy as np
from _figures import Panel, Scale, cover, errors, panels, sheet, signed
from _scores import tune
from skimage import data, transform

import facetflow as ff

truth = transform.resize(data.shepp_logan_phantom(), (128, 128))
angles = np.linspace(0, 180, 24, endpoint=False)
exact = transform.radon(truth, angles)
sinogram = np.random.default_rng(0).normal(exact, 0.005 * exact.max()).astype("float32")

image = ff.reconstruct(sinogram, angles=angles)["image"]

fbp = tune(
    "scikit-image's FBP",
    lambda filter_name: transform.iradon(sinogram, angles, filter_name=filter_name).clip(0),
    truth,
    filter_name=["ramp", "shepp-logan", "cosine", "hamming", "hann"],
)
attenuation = Scale("attenuation per pixel", 0, 0.5)
images = {"back-projection": fbp.image, "reconstruct": image}
cover(panels(images, attenuation), np.s_[:, 18:110])

# %%
# Beside FBP and SART
# -------------------
# Filtered back-projection (FBP) gets its best filter and SART its best number of sweeps, and
# both are kept from falling below zero. A phantom of flat patches suits facets; :doc:`/tomography`
# has figures for real scans. With many views, use ``method="fbp"``, which is far faster.
# Small, faint things can merge, as the three spots at the bottom do.

iterates = [np.zeros(truth.shape, "float32")]
for _ in range(50):
    start = iterates[-1].copy()
    iterates.append(
        transform.iradon_sart(sinogram, angles, start, clip=(0, np.inf), relaxation=0.3)
    )
sart = tune("scikit-image's SART", lambda sweeps: iterates[sweeps], truth, sweeps=range(51))

results = {"reconstruct": image, sart.title: sart.image, fbp.title: fbp.image}
sheet(panels(results, attenuation), errors(results, truth, signed("less the truth", 0.2)))

# %%
# The truth, and all that the three were given of it.

readings = Panel("sinogram: a column for each view", sinogram, Scale("line integral", 0, 35))
sheet([Panel("truth", truth, attenuation), readings])

# %%
# Image: the phantom of Shepp and Logan (1974), from `skimage.data.shepp_logan_phantom`.
#
# Reference: :func:`facetflow.reconstruct`.
