"""The gallery's figures: rows of images with their colour bars and scale bars."""

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from _scores import rms
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.typing import ArrayLike

Zoom: TypeAlias = tuple[int | slice, ...]  # The index that takes a picture out of an image.
WHOLE: Zoom = np.s_[:, :]
MISSING = "#f2a33c"  # The colour of NaN, unless a scale has its own.
WIDTH, GAP, TITLE, BAR = 8.4, 0.08, 0.5, 0.72  # In inches.
DPI, FONT = 140, 10.5
PLATE = {"facecolor": "black", "alpha": 0.7, "linewidth": 0, "boxstyle": "square,pad=0.35"}


@dataclass(frozen=True)
class Scale:
    """How values become colours. Neighbouring panels with one scale share a colour bar."""

    label: str
    low: float
    high: float
    colours: str = "gray"
    missing: str = MISSING
    names: tuple[str, ...] = ()  # Of the whole numbers from `low` to `high`, if they are classes.


class Panel(NamedTuple):
    """An image with its title and its scale."""

    title: str
    image: ArrayLike
    scale: Scale


class Pixel(NamedTuple):
    """The size of a pixel, for the scale bar."""

    width: float = 1
    unit: str = "pixels"


GREY = Scale("grey level", 0, 255)
SHADE = Scale("hillshade", 0.2, 1)
UNSIZED = Pixel()


def signed(label: str, limit: float) -> Scale:
    """Return a scale that is white at zero, blue below and red above."""
    return Scale(label, -limit, limit, "RdBu_r", missing="#404040")


def panels(images: dict[str, ArrayLike], scale: Scale) -> list[Panel]:
    """Return a panel for each title and image."""
    return [Panel(title, image, scale) for title, image in images.items()]


def errors(
    images: dict[str, ArrayLike], truth: ArrayLike, scale: Scale, where: ArrayLike = True
) -> list[Panel]:
    """Return each image less the truth, with the RMS of that over the pixels `where`."""
    differences = [np.asarray(image) - np.asarray(truth) for image in images.values()]
    return [Panel(f"RMS error {rms(error, where):#.3g}", error, scale) for error in differences]


def cover(both: list[Panel], zoom: Zoom, pixel: Pixel = UNSIZED) -> None:
    """Draw two crops, 5 wide to 7 high. As a page's first figure, this is its thumbnail."""
    figure = plt.figure(figsize=(WIDTH, 0.7 * WIDTH), dpi=100)
    pair(figure, (0, 1), both, zoom, pixel, font=19)


def pair(
    figure: Figure,
    span: tuple[float, float],
    both: list[Panel],
    zoom: Zoom,
    pixel: Pixel,
    font: float,
) -> None:
    """Fill a share of a figure's width with two crops, and write their titles on them."""
    width = (span[1] - span[0] - 0.004) / 2
    for start, panel in zip((span[0], span[1] - width), both, strict=True):
        axes = figure.add_axes((start, 0, width, 1))
        _draw(axes, panel, zoom)
        axes.set_axis_off()
        axes.annotate(
            panel.title,
            (0, 1),
            (0.9, -0.9),
            xycoords="axes fraction",
            textcoords="offset fontsize",
            va="top",
            color="white",
            size=font,
            bbox=PLATE,
        )
        if panel is both[0]:
            _scale_bar(axes, pixel, 0.75 * font)


def sheet(*rows: list[Panel], zoom: Zoom = WHOLE, pixel: Pixel = UNSIZED) -> None:
    """Draw rows of panels, all cropped to `zoom`."""
    columns = max(map(len, rows))
    width = (WIDTH - GAP) / columns - GAP
    shapes = [np.asarray(row[0].image)[zoom].shape for row in rows]
    heights = [width * down / across for down, across in shapes]
    titles = [TITLE if any("\n" in panel.title for panel in row) else 0.6 * TITLE for row in rows]
    top = sum(heights) + sum(titles) + BAR * len(rows)
    figure = plt.figure(figsize=(WIDTH, top), dpi=DPI)

    def place(*inches: float) -> Axes:
        return figure.add_axes(tuple(np.divide(inches, np.tile(figure.get_size_inches(), 2))))

    for row, height, title in zip(rows, heights, titles, strict=True):
        bottom = top - title - height
        lefts = GAP + (width + GAP) * np.arange(len(row))
        for scale, group in groupby(zip(lefts, row, strict=True), lambda item: item[1].scale):
            members = list(group)
            for left, panel in members:
                axes = place(left, bottom, width, height)
                drawn = _draw(axes, panel, zoom)
                axes.set_title(panel.title, size=FONT, pad=4)
            middle = (members[0][0] + members[-1][0] + width) / 2
            length = min(0.8 * width * len(members), 3)
            _colour_bar(place(middle - length / 2, bottom - 0.17, length, 0.09), drawn, scale)
        top = bottom - BAR
    _scale_bar(figure.axes[0], pixel, FONT - 1.5)


def _draw(axes: Axes, panel: Panel, zoom: Zoom) -> AxesImage:
    scale = panel.scale
    colours = plt.get_cmap(scale.colours, len(scale.names) or None)
    margin = 0.5 if scale.names else 0
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set(color="#999999", linewidth=0.5)
    return axes.imshow(
        np.asarray(panel.image, float)[zoom],
        cmap=colours.with_extremes(bad=scale.missing),
        vmin=scale.low - margin,
        vmax=scale.high + margin,
        aspect="auto",
    )


def _colour_bar(axes: Axes, drawn: AxesImage, scale: Scale) -> None:
    bar = plt.colorbar(drawn, cax=axes, orientation="horizontal", ticks=MaxNLocator(4))
    if scale.names:
        bar.set_ticks(range(int(scale.low), int(scale.high) + 1), labels=scale.names)
    bar.set_label(scale.label, size=FONT - 1, labelpad=2)
    axes.spines[:].set(color="#999999", linewidth=0.5)
    axes.tick_params(labelsize=FONT - 1.5, length=2, pad=2)


def _scale_bar(axes: Axes, pixel: Pixel, font: float) -> None:
    """Draw a bar of a round length, up to a third of the image's width."""
    third = np.ptp(axes.get_xlim()) * pixel.width / 3
    decade = 10 ** np.floor(np.log10(third))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= third)
    bar = AnchoredSizeBar(
        axes.transData,
        length / pixel.width,
        f"{length:g} {pixel.unit}",
        "lower left",
        pad=0.35,
        borderpad=0.6,
        sep=3,
        color="white",
        size_vertical=np.ptp(axes.get_ylim()) / 150,
        fontproperties={"size": font},
    )
    bar.patch.set(facecolor="black", alpha=0.7, linewidth=0)
    axes.add_artist(bar)
