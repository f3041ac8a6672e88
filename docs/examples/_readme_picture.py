"""Draw the README's picture: `python docs/examples/_readme_picture.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from _figures import MISSING, SHADE, UNSIZED, Scale, pair, panels
from _images import GROUND_PIXEL, ground, hillshades, tissue
from PIL import Image, ImageColor

import facetflow as ff
from facetflow.raster import phantoms

PICTURE = Path(__file__).parents[1] / "readme.png"


def main() -> None:
    random = np.random.default_rng(0)
    figure = plt.figure(figsize=(14, 4.6), dpi=100)

    dem = ground()
    spoilt = dem.copy(data=phantoms.contaminate(dem.values, 15, random, spikes=150, rate=0.01))
    spoilt = spoilt.where(~phantoms.voids(dem.shape, blur=3, share=0.06, random=random))
    mended = ff.fill(ff.denoise(spoilt), method="steered")["image"]
    shades = hillshades({"noise, spikes, voids": spoilt, "denoise + fill": mended}, dem)
    pair(figure, (0, 0.494), panels(shades, SHADE), np.s_[50:280, 130:301], GROUND_PIXEL, font=15)

    noisy = 4 * random.poisson(tissue() / 4).astype("float32")
    images = {"photon noise": noisy, "denoise": ff.denoise(noisy)["image"]}
    grey = Scale("grey level", 30, 255)
    pair(figure, (0.506, 1), panels(images, grey), np.s_[260:490, 245:416], UNSIZED, font=15)

    figure.savefig(PICTURE)
    palette = Image.new("P", (1, 1))  # Few colours keep the file small.
    palette.putpalette(
        [*np.linspace(0, 255, 64).astype(int).repeat(3), *ImageColor.getrgb(MISSING)]
    )
    picture = Image.open(PICTURE).convert("RGB").quantize(palette=palette, dither=Image.Dither.NONE)
    picture.save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
