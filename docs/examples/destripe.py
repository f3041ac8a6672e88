"""
destripe: swaths, scan lines and shadows
========================================

`destripe` finds stripes at any angle, and removes them. This ground is real, and we added the
arched swaths of a survey to it. They are far smaller than the hills, but spoil the shading.
"""

import json

import numpy as np
from _figures import GREY, SHADE, Panel, cover, errors, panels, sheet, signed
from _images import GROUND_PIXEL, ground, hillshades, tissue
from scipy import ndimage

import facetflow as ff

truth = ground()
y, x = np.indices(truth.shape)
place = (x * np.cos(np.radians(25)) + y * np.sin(np.radians(25))) / 11 % 1
surveyed = truth + 240 * ((place - 0.5) ** 2 - 1 / 12)

result = ff.destripe(surveyed, outputs=["image", "change"])
print(json.loads(result.attrs["facetflow_stripes"]))

shaded = panels(hillshades({"with swaths": surveyed, "destripe": result["image"]}, truth), SHADE)
cover(shaded, np.s_[40:264, 100:260], GROUND_PIXEL)

# %%
# The output `change` should show stripes, and nothing of the ground.

sheet([*shaded, Panel("change", result["change"], signed("m", 50))], pixel=GROUND_PIXEL)

# %%
# Shadows
# -------
# A light sheet casts shadows that start behind small obstacles and fade. We added these to a real
# micrograph. They are deeper where the tissue is brighter, and so is the correction.

random = np.random.default_rng(0)
section = tissue()
streaks = ndimage.gaussian_filter(random.normal(size=section.shape), (1.2, 70))
shadowed = section * (1 + 0.1 * streaks / streaks.std())

images = {"with shadows": shadowed, "destripe": ff.destripe(shadowed)["image"]}
sheet(panels(images, GREY), errors(images, section, signed("less the truth", 40)))

# %%
# Images: Matplotlib's sample of the Jacksboro fault, and `skimage.data.immunohistochemistry`,
# from the Center for Microscopy And Molecular Imaging.
#
# Reference: :func:`facetflow.destripe`.
