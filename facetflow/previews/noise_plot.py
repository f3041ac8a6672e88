"""A small plot of the noise's level against the image's value."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from facetflow.kernels.noise.report import NoiseReport
from facetflow.raster.arrays import FloatArray
from facetflow.tables import number

WIDTH, HEIGHT = 256, 132
LEFT, TOP, RIGHT, BOTTOM = 60, 20, 8, 34  # The margins around the axes.
FINER = 3  # It is drawn so many times larger and then reduced, as Pillow's lines are jagged.
LINE, BAND, AXES, LABELS = (30, 100, 180), (214, 228, 244), (170, 170, 170), (90, 90, 90)


def level_curve(report: NoiseReport) -> tuple[FloatArray, FloatArray]:
    """Return values across the sample's range, and the level at each, by the report's law."""
    known, first = np.unique(report["values"], return_index=True)
    power = 1 if report["law"] == "linear" else 2  # The other laws are for the variance.
    unit = max(report["levels"]) or 1
    levels = (np.array(report["levels"])[first] / unit) ** power
    values = np.linspace(known[0], known[-1], 48)
    if report["law"] == "quadratic" and len(known) == 3:
        curve = np.polynomial.Polynomial.fit(known, levels, 2)(values).clip(levels.min() / 2)
    elif (gain := report.get("gain", 0)) > 0:  # A line, which stops falling at the lowest level.
        curve = (levels[-1] - gain / unit * (known[-1] - values) / unit).clip(levels[0])
    else:
        curve = np.interp(values, known, levels)
    return values, unit * curve ** (1 / power)


def plot(report: NoiseReport) -> Image.Image:
    """Draw the curve, with a band down to the lowest level if that varies with position."""
    values, levels = level_curve(report)
    picture = Image.new("RGB", (FINER * WIDTH, FINER * HEIGHT), "white")
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(FINER * 12)
    left, top = FINER * LEFT, FINER * TOP
    right, bottom = FINER * (WIDTH - RIGHT), FINER * (HEIGHT - BOTTOM)
    across, highest = np.linspace(left, right, len(values)), levels.max()

    def points(curve: FloatArray) -> list[tuple[float, float]]:
        down = bottom - 0.9 * (bottom - top) * curve / (highest or 1)
        return list(zip(across.tolist(), down.tolist(), strict=True))

    def label(x: float, y: float, text: str, anchor: str) -> None:
        pen.text((x, y), text, LABELS, font, anchor)

    pen.polygon(points(levels) + points(levels * report["position_factors"][0])[::-1], BAND)
    pen.line([(left, top), (left, bottom), (right, bottom)], AXES, FINER)
    pen.line(points(levels), LINE, 2 * FINER, "curve")
    gap = 5 * FINER
    label(0, 0, "noise level", "la")
    label(left - gap, bottom, "0", "rm")
    if highest:
        label(left - gap, bottom - 0.9 * (bottom - top), number(highest), "rm")
    label(left, bottom + gap, number(values[0], 4), "la")
    label(right, bottom + gap, number(values[-1], 4), "ra")
    label((left + right) / 2, bottom + gap, "value", "ma")
    return picture.reduce(FINER)
