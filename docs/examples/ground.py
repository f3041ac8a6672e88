"""
ground: from a surface model to bare earth
==========================================

`ground` takes buildings and plants off a surface model, without any settings. This scene is made
up: houses, a hall and a wood on a slope, with an embankment and a cliff that must stay.
"""

import numpy as np
import xarray as xr
from _figures import SHADE, Panel, cover, panels, sheet, signed
from _images import hillshades
from scipy import ndimage

import facetflow as ff

random = np.random.default_rng(0)
y, x = np.indices((320, 320))
earth = 0.06 * y + 200 * ndimage.gaussian_filter(random.normal(size=x.shape), 30)
earth += np.clip((11 - abs(x - 70 - 0.2 * y)) / 1.5, 0, 4) + 12 * (x + 15 * np.sin(y / 30) > 280)

surface = earth.copy()
houses = [(row, column, 12, 16) for row in range(20, 140, 30) for column in range(140, 250, 32)]
for top, left, rows, columns in [*houses, (180, 170, 70, 80)]:
    roof = surface[top : top + rows, left : left + columns]
    roof[:] = roof.max() + 8 - 5 * abs(np.linspace(-1, 1, rows))[:, None] * (rows < 20)
for row, column in random.uniform((100, 0), (320, 150), (260, 2)):
    crown = np.sqrt(np.maximum(1 - ((y - row) ** 2 + (x - column) ** 2) / 20, 0))
    surface = np.maximum(surface, earth + random.uniform(8, 18) * crown)
surface += random.normal(0, 0.03, x.shape)

metres = {"y": ("y", -1.0 * y[:, 0], {"units": "m"}), "x": ("x", 1.0 * x[0], {"units": "m"})}
model = xr.DataArray(surface, metres, ("y", "x"), attrs={"units": "m"})
result = ff.ground(model, outputs=["image", "height"])

shaded = panels(hillshades({"surface": surface, "ground": result["image"]}, model), SHADE)
cover(shaded, np.s_[60:284, 90:250])

# %%
# The output `height` shows what was removed. Wherever it is 0, the pixel has kept its bits.

sheet([*shaded, Panel("height", result["height"], signed("m", 15))])

# %%
# Reference: :func:`facetflow.ground`.
