"""
rescale: change the scale or the unit
=====================================

`rescale` multiplies the values, adds an offset, and names their new unit. Here real heights in
metres become heights in feet above their lowest point.
"""

import numpy as np
from _figures import Panel, Scale, cover
from _images import GROUND_PIXEL, ground

import facetflow as ff

metres = ground()

feet = ff.rescale(metres, units="ft", offset=-float(metres.min()) / 0.3048)["image"]

before = Panel("metres", metres, Scale("height (m)", 0, 1100, "gist_earth"))
after = Panel("rescale", feet, Scale("above the lowest point (ft)", 0, 2800, "gist_earth"))
cover([before, after], np.s_[100:310, 120:270], GROUND_PIXEL)

# %%
# Later steps know the unit
# -------------------------
# `terrain` converts heights to the unit of the map, so the slopes stay as they were.

difference = ff.terrain(feet)["slope"] - ff.terrain(metres)["slope"]
print(f"The slopes differ by at most {float(abs(difference).max()):.3f} degrees.")

# %%
# Image: Matplotlib's sample `jacksboro_fault_dem.npz`, © Matplotlib Development Team, under
# Matplotlib's licence; the file names no source.
#
# Reference: :func:`facetflow.rescale`.
