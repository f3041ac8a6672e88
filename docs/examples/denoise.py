"""
denoise: remove noise and spikes, untuned
=========================================

`denoise` measures an image's noise, and then removes it. Here it runs with its defaults on a
micrograph, on elevation and on a volume. We added the noise, so that the truth is known. Four other
filters are tuned on that truth, and the best of them is shown.

A micrograph with photon noise
------------------------------
"""

import numpy as np
from _figures import GREY, SHADE, Panel, cover, errors, panels, sheet, signed
from _images import GROUND_PIXEL, cells, ground, hillshades, tissue
from _scores import best_denoiser, rms, tune
from scipy import ndimage

import facetflow as ff
from facetflow.raster.phantoms import contaminate

random = np.random.default_rng(0)
truth = tissue()
noisy = 4 * random.poisson(truth / 4).astype("float32")  # Four grey levels to a photon.

clean = ff.denoise(noisy)["image"]

cover(panels({"noisy": noisy, "denoise": clean}, GREY), np.s_[290:444, 270:380])

# %%
# The peers expect the same noise everywhere, so they get Anscombe's square root of the counts.

peer = best_denoiser(np.sqrt(noisy / 4 + 3 / 8), truth, lambda root: 4 * (root**2 - 1 / 8))
results = {"denoise": clean, peer.title: peer.image}
error = signed("less the truth (grey levels)", 50)
sheet(
    panels({"noisy": noisy, **results}, GREY),
    [Panel("truth", truth, GREY), *errors(results, truth, error)],
    zoom=np.s_[302:442, 262:402],
)

# %%
# Elevation with noise and spikes
# -------------------------------
# The noise is 10 m, and 150 m in one pixel of a hundred. The peers cannot tell spikes from ground,
# so for them the pixels far from their 3x3 median are replaced first, at the best threshold.

dem = ground()
noisy = dem.copy(data=contaminate(dem.values, 10, random, spikes=150, rate=0.01))

clean = ff.denoise(noisy)["image"]

median = ndimage.median_filter(noisy, 3)
despiked = tune(
    "despiked",
    lambda limit: np.where(abs(noisy - median) > limit, median, noisy),
    dem,
    limit=range(20, 80, 5),
)
peer = best_denoiser(despiked.image, dem)
results = {"denoise": clean, f"{peer.title}, despiked": peer.image}
*shades, true_shade = panels(hillshades({"noisy": noisy, **results, "truth": dem}, dem), SHADE)
sheet(
    shades,
    [true_shade, *errors(results, dem, signed("less the truth (m)", 30))],
    zoom=np.s_[120:210, 170:260],
    pixel=GROUND_PIXEL,
)

# %%
# A volume
# --------
# With `ndim=3`, neighbouring planes help each other. The volume is made up, the peers work in three
# dimensions too, and the figure shows the middle plane.

volume = cells()
noisy = volume + random.normal(0, 40, volume.shape).astype("float32")

by_plane = ff.denoise(noisy)["image"]
clean = ff.denoise(noisy, ndim=3)["image"]

peer = best_denoiser(noisy, volume)
results = {"denoise": by_plane, "denoise, ndim=3": clean, peer.title: peer.image}
error = signed("less the truth (grey levels)", 80)
sheet(
    panels({"noisy": noisy, **results}, GREY),
    [Panel("truth", volume, GREY), *errors(results, volume, error)],
    zoom=np.s_[12, :, :],
)

# %%
# An image that needs no cleaning
# -------------------------------
# This is the micrograph with nothing added, and `denoise` leaves it almost as it is. Only texture
# that is as fine, even and random as noise cannot be told from it. If the output `change` holds
# what you want to keep, see :doc:`/denoising`. On camera pictures BM3D does better, as BM4D does
# on volumes: see :doc:`/benchmarks`.

result = ff.denoise(truth, outputs=["image", "change"])

change = Panel(
    f"change: RMS {rms(result['change']):.2f}", result["change"], signed("grey levels", 25)
)
images = {"no noise added": truth, "denoise": result["image"]}
sheet([*panels(images, GREY), change], zoom=np.s_[302:442, 262:402])

# %%
# Images: the micrograph is `skimage.data.immunohistochemistry` in grey, from the Center for
# Microscopy And Molecular Imaging, with no known copyright restrictions; the elevation is
# Matplotlib's sample `jacksboro_fault_dem.npz`, © Matplotlib Development Team, under Matplotlib's
# licence; the file names no source.
#
# Reference: :func:`facetflow.denoise`.
