"""Draw small images side by side, with titles, as a PNG."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import ceil_div

GAP, TITLE_HEIGHT, WIDEST = 12, 34, 1900
MISSING_COLOUR = (222, 120, 190)


def relief(heights: FloatArray, low: float, high: float) -> NDArray[np.uint8]:
    """Return colours for heights, lit from the upper left so that noise shows."""
    down, across = np.gradient(heights)
    down, across = np.nan_to_num(down), np.nan_to_num(across)
    light = (1 + 0.7 * (down + across)) / np.sqrt(1 + down**2 + across**2)
    level = np.clip((np.nan_to_num(heights) - low) / (high - low), 0, 1)
    stops = np.array([(70, 110, 140), (150, 175, 130), (235, 205, 150), (255, 250, 240)])
    tint = np.stack([np.interp(level, np.linspace(0, 1, len(stops)), c) for c in stops.T], -1)
    colours = tint * (0.35 + 0.55 * np.clip(light, 0, 1.18))[..., None]
    return np.where(np.isnan(heights)[..., None], MISSING_COLOUR, colours).astype(np.uint8)


def grey(values: FloatArray, low: float, high: float) -> NDArray[np.uint8]:
    """Return colours that run from black to white between two values."""
    level = np.clip((np.nan_to_num(values) - low) / ((high - low) or 1), 0, 1)[..., None]
    return np.where(np.isnan(values)[..., None], MISSING_COLOUR, 255 * level).astype(np.uint8)


def enlarged(colours: NDArray[np.uint8], side: int) -> NDArray[np.uint8]:
    """Repeat pixels as often as fits a square of this side."""
    zoom = side // max(colours.shape[:2]) or 1
    return colours.repeat(zoom, 0).repeat(zoom, 1)


def draw(panels: Mapping[str, NDArray[np.uint8]], path: Path, caption: str = "") -> None:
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
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Software", "facetflow")
    path.parent.mkdir(parents=True, exist_ok=True)
    sheet.save(path, "PNG", pnginfo=notes)


def is_ours(path: Path) -> bool:
    """Return whether `draw` wrote a file, which may therefore be replaced."""
    try:
        with Image.open(path) as image:
            return image.info.get("Software") == "facetflow"
    except OSError:
        return False
