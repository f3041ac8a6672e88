"""Draw Ran and Farvardin's comparison: their contours beside Laplacian-of-Gaussian edges."""

import argparse
from pathlib import Path

import facetflow as ff
from facetflow.cli import picture
from facetflow.previews import colours
from facetflow.raster import phantoms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="the PNG file to write")
    image = phantoms.disc_among_rings()
    parts = ff.decompose(image, contrast=255, outputs=["stressed", "brims"])
    panels = {
        "image": colours.grey(image, 0, 255),
        "stressed": colours.grey(parts["stressed"].values, 0, 255),
        "brim contours": colours.grey(parts["brims"].values, 0, 1),
    }
    for sigma, threshold in ((1, 8), (4, 5)):
        found = ff.edges(image, sigma=sigma, threshold=threshold)["edges"].values
        panels[f"edges, sigma {sigma}"] = colours.grey(found, 0, 1)
    picture.draw(panels, parser.parse_args().picture)


if __name__ == "__main__":
    main()
