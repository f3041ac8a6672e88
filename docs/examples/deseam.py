"""
deseam: mosaics whose parts do not show
=======================================

`deseam` removes the steps between the parts of a mosaic. We cut a real micrograph into camera
positions, and gave them a vignette and slightly different gains. The period is found by itself.
"""

import numpy as np
from _figures import GREY, SHADE, Panel, Scale, cover, panels, sheet, signed
from _images import GROUND_PIXEL, ground, hillshades, tissue

import facetflow as ff

random = np.random.default_rng(0)
(rows, down), (columns, across) = (np.divmod(each / 73, 1) for each in np.indices((512, 512)))
vignette = 1 - 0.6 * (down - 0.35) ** 2 - 0.6 * (across - 0.65) ** 2
gains = random.normal(1, 0.04, (8, 8))[rows.astype(int), columns.astype(int)]
stitched = tissue() * vignette * gains

result = ff.deseam(stitched, gain=True)

both = panels({"stitched": stitched, "deseam": result["image"]}, GREY)
cover(both, np.s_[:420, :300])

# %%
# The ratio of the two shows what was divided out.

sheet([*both, Panel("ratio", stitched / result["image"], Scale("factor", 0.6, 1.3))])

# %%
# Surveys
# -------
# This ground is real, and we gave each of six surveys an offset. Here the parts are a raster of
# labels; for a folder, they are its files.

truth = ground()
y, x = np.indices(truth.shape)
parts = (x + 20 * np.sin(y / 40) + 20).astype(int) // 150 + 3 * (y + x / 5 > 210)
surveyed = truth + random.normal(0, 60, 6)[parts]

level = ff.deseam(surveyed, parts=parts, outputs=["image", "change"])

shaded = panels(hillshades({"surveys": surveyed, "deseam": level["image"]}, truth), SHADE)
sheet([*shaded, Panel("change", level["change"], signed("m", 120))], pixel=GROUND_PIXEL)

# %%
# Images: `skimage.data.immunohistochemistry`, from the Center for Microscopy And Molecular
# Imaging, and Matplotlib's sample of the Jacksboro fault.
#
# Reference: :func:`facetflow.deseam`.
