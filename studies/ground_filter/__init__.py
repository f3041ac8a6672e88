"""Fit the classifier of `ground`: `python -m studies.ground_filter FOLDER`."""

# No other measured scene has a part in the fit.
SURFACES = "steep_quarry", "town_slope", "town_large_buildings", "bare_gabilan_hills"
TERRAINS = "gabilan_hills", "slovenia_valley", "folded_ridges_srtm"
