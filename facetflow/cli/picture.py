"""Draw small images side by side, with titles, as a PNG."""

from collections.abc import Mapping
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from facetflow.previews import png
from facetflow.previews.colours import Colours
from facetflow.raster.boxes import ceil_div

GAP, TITLE_HEIGHT, WIDEST = 12, 34, 1900


def draw(panels: Mapping[str, Colours], path: Path, caption: str = "") -> None:
    """Write colour images in rows, each under its title, and any caption below them."""
    height, width = (max(each.shape[axis] for each in panels.values()) for axis in (0, 1))
    font = ImageFont.load_default(18)
    pitch = (
        max(width, *(int(font.getlength(title)) for title in panels)) + GAP,
        height + TITLE_HEIGHT,
    )
    across = min(len(panels), max(1, WIDEST // pitch[0]))
    bottom = ceil_div(len(panels), across) * pitch[1]
    size = max(across * pitch[0], int(font.getlength(caption)) + GAP) + GAP
    sheet = Image.new("RGB", (size, bottom + (TITLE_HEIGHT if caption else GAP)), "white")
    ImageDraw.Draw(sheet).text((GAP, bottom + 7), caption, fill="grey", font=font)
    for place, (title, colours) in enumerate(panels.items()):
        left, top = GAP + place % across * pitch[0], place // across * pitch[1]
        sheet.paste(Image.fromarray(colours), (left, top + TITLE_HEIGHT))
        ImageDraw.Draw(sheet).text((left, top + 7), title, fill="black", font=font)
    png.write(png.encoded(sheet), path)
