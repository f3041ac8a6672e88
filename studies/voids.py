"""Draw hillshades of a piece of an elevation model, with its voids and after each kind of fill."""

import argparse
from pathlib import Path

import numpy as np
from rasterio.fill import fillnodata

import facetflow as ff
from facetflow.cli import picture
from facetflow.jobs.regions import region_box
from facetflow.previews import colours

PANEL_SIDE = 450


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="an elevation model that fits in memory")
    parser.add_argument("region", help="the piece to draw, such as 250:400,930:1080")
    parser.add_argument("picture", type=Path, help="the PNG file to write")
    parser.add_argument("--credit", default="", help="the caption")
    given = parser.parse_args()
    dem = ff.open(given.source).compute()
    surfaces = {
        "voids": dem,
        "GDAL's fillnodata": dem.copy(data=fillnodata(dem.values.copy(), np.isfinite(dem.values))),
        "fill": ff.fill(dem),
        'fill, method="steered"': ff.fill(dem, method="steered"),
    }
    box, panels = region_box(given.region, dem.sizes), {}
    for title, surface in surfaces.items():
        shade = ff.terrain(surface, method="horn", outputs="hillshade")["hillshade"].values[box]
        panels[title] = colours.enlarged(colours.grey(shade, 0, 1), PANEL_SIDE)
    picture.draw(panels, given.picture, given.credit)


if __name__ == "__main__":
    main()
