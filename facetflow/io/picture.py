"""Draw small images side by side, with titles, as a PNG."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

GAP, TITLE_HEIGHT = 12, 34
MISSING_COLOUR = (222, 120, 190)


def relief(heights: NDArray[Any], low: float, high: float) -> NDArray[np.uint8]:
    """Return colours for heights, lit from the upper left so that noise shows."""
    down, across = np.gradient(heights)
    down, across = np.nan_to_num(down), np.nan_to_num(across)
    light = (1 + 0.7 * (down + across)) / np.sqrt(1 + down**2 + across**2)
    level = np.clip((np.nan_to_num(heights) - low) / (high - low), 0, 1)
    stops = np.array([(70, 110, 140), (150, 175, 130), (235, 205, 150), (255, 250, 240)])
    tint = np.stack([np.interp(level, np.linspace(0, 1, len(stops)), c) for c in stops.T], -1)
    colours = tint * (0.35 + 0.55 * np.clip(light, 0, 1.18))[..., None]
    return np.where(np.isnan(heights)[..., None], MISSING_COLOUR, colours).astype(np.uint8)


def grey(values: NDArray[Any], low: float, high: float) -> NDArray[np.uint8]:
    """Return colours that run from black to white between two values."""
    level = np.clip((np.nan_to_num(values) - low) / ((high - low) or 1), 0, 1)[..., None]
    return np.where(np.isnan(values)[..., None], MISSING_COLOUR, 255 * level).astype(np.uint8)


def draw(panels: Mapping[str, NDArray[np.uint8]], path: Path, zoom: int = 1) -> None:
    """Write colour images of one size in a row, each under its title."""
    height, width = (zoom * size for size in next(iter(panels.values())).shape[:2])
    size = (len(panels) * (width + GAP) + GAP, height + TITLE_HEIGHT + GAP)
    sheet = Image.new("RGB", size, "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(18)
    for place, (title, colours) in enumerate(panels.items()):
        left = GAP + place * (width + GAP)
        panel = Image.fromarray(colours).resize((width, height), Image.Resampling.NEAREST)
        sheet.paste(panel, (left, TITLE_HEIGHT))
        pen.text((left, 7), title, fill="black", font=font)
    sheet.save(path)
