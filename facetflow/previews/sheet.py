"""Lay out the picture of a preview: a row of panels for each crop, and then the noise."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from facetflow.kernels.noise.report import NoiseReport
from facetflow.previews import noise_plot
from facetflow.previews.colours import MISSING_COLOUR
from facetflow.previews.crop import Crop
from facetflow.previews.panels import Panel, panels_of
from facetflow.tables import plain

MARGIN, GAP, WIDEST, NARROWEST, LEAST_PITCH = 16, 10, 1700, 640, 170
LARGE, NORMAL, SMALL = 19, 15, 13  # Sizes of the font.
INK, FAINT, RULE = (20, 20, 20), (100, 100, 100), (215, 215, 215)
# Pillow's own font has little beyond ASCII.
SPELLINGS = str.maketrans({"\N{GREEK SMALL LETTER MU}": "u", "\N{DEGREE SIGN}": "deg"})


def draw(
    title: str,
    crops: Sequence[Crop],
    noise: Sequence[tuple[str, NoiseReport]],
    notes: Sequence[str],
    relief: bool,
) -> Image.Image:
    """Return the picture. `noise` has each report with its sentence."""
    rows = [panels_of(crop, relief) for crop in crops]
    across = max(3, WIDEST // max(_pitch(panel) for row in rows for panel in row))
    lines = [[row[n : n + across] for n in range(0, len(row), across)] for row in rows]
    widths = (sum(map(_pitch, line)) - GAP for row in lines for line in row)
    page = _Page(max(NARROWEST, *widths))
    page.paragraph(title, LARGE, INK)
    for crop, row in zip(crops, lines, strict=True):
        page.rule()
        page.paragraph(f"{crop.title}:  {crop.flags}", NORMAL, INK)
        for line in row:
            page.panels(line)
    if noise:
        page.rule()
        page.paragraph("the noise that was found", NORMAL, INK)
    for sentence, report in noise:
        page.plot(noise_plot.plot(report), sentence)
    colours = (panel.colours for row in rows for panel in row)
    has_missing = any(np.all(each == MISSING_COLOUR, axis=-1).any() for each in colours)
    if notes := [*notes, *["pink is missing"] * has_missing]:
        page.rule()
    for note in notes:
        page.paragraph(note, SMALL, FAINT)
    return page.picture()


def _pitch(panel: Panel) -> int:
    return GAP + max(LEAST_PITCH, panel.colours.shape[1])


class _Page:
    """Strips of one width, each below the one before."""

    def __init__(self, width: int) -> None:
        self._width, self._strips = width, list[Image.Image]()

    def _strip(self, height: int) -> Image.Image:
        self._strips.append(Image.new("RGB", (self._width, height), "white"))
        return self._strips[-1]

    def rule(self) -> None:
        ImageDraw.Draw(self._strip(GAP + 5)).line([(0, 6), (self._width, 6)], RULE)

    def paragraph(self, text: str, size: int, colour: tuple[int, int, int]) -> None:
        for line in _lines(text, size, self._width):
            _write(self._strip(size + 7), (0, 0), line, size, colour)

    def panels(self, panels: Sequence[Panel]) -> None:
        top, height = SMALL + 7, max(panel.colours.shape[0] for panel in panels)
        strip = self._strip(top + height + SMALL + 10)
        left = 0
        for panel in panels:
            pitch, below = _pitch(panel), top + panel.colours.shape[0] + 3
            _write(strip, (left, 0), _lines(panel.title, SMALL, pitch - GAP)[0], SMALL, INK)
            strip.paste(Image.fromarray(panel.colours), (left, top))
            _write(strip, (left, below), _lines(panel.scale, SMALL, pitch - GAP)[0], SMALL, FAINT)
            left += pitch

    def plot(self, plot: Image.Image, sentence: str) -> None:
        left, spacing = plot.width + 2 * GAP, NORMAL + 6
        parts = sentence.split("; ")
        lines = [line for part in parts for line in _lines(part, NORMAL, self._width - left)]
        strip = self._strip(max(plot.height, (len(lines) + 1) * spacing))
        strip.paste(plot, (0, 0))
        for number, line in enumerate(lines):
            _write(strip, (left, noise_plot.TOP + number * spacing), line, NORMAL, INK)

    def picture(self) -> Image.Image:
        height = sum(strip.height for strip in self._strips)
        page, top = (
            Image.new("RGB", (self._width + 2 * MARGIN, height + 2 * MARGIN), "white"),
            MARGIN,
        )
        for strip in self._strips:
            page.paste(strip, (MARGIN, top))
            top += strip.height
        return page


def _write(
    strip: Image.Image, corner: tuple[int, int], line: str, size: int, colour: tuple[int, int, int]
) -> None:
    (left, top), font = corner, ImageFont.load_default(size)
    for part in re.split("(?<=-)(?=-)", line):  # Or the two dashes of a flag would join.
        ImageDraw.Draw(strip).text((left, top), part, colour, font)
        left += round(font.getlength(part)) + 2


def _lines(text: str, size: int, width: int) -> list[str]:
    """Spell a text in ASCII, and break it into lines of a width, between words if it can."""
    letters = unicodedata.normalize("NFKD", plain(text)).translate(SPELLINGS)
    bare = "".join(each for each in letters if not unicodedata.combining(each))
    font, lines = ImageFont.load_default(size), [""]
    for letter in bare.encode("ascii", "backslashreplace").decode():
        if font.getlength(lines[-1] + letter) > width:
            kept, space, rest = lines[-1].rpartition(" ")
            lines[-1:] = [kept, rest] if space else [rest, ""]
        lines[-1] += letter
    return lines
