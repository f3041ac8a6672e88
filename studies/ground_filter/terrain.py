"""Made-up bare earth: hills, with the sharp forms that a ground filter must leave."""

from typing import Any

import numpy as np
from scipy import fft, ndimage

Plane = np.ndarray[Any, np.dtype[np.float64]]


class Site:
    """A square of ground, in metres, with the random numbers from which it is made."""

    def __init__(self, random: np.random.Generator, side: int, step: float) -> None:
        self.random, self.side, self.step, self.width = random, side, step, side * step
        self.y, self.x = step * np.indices((side, side))

    def chance(self, share: float) -> bool:
        return bool(self.random.random() < share)

    def between(self, low: float, high: float) -> float:
        """Return a number whose logarithm is spread evenly."""
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def field(self, length: float, power: float = 4) -> Plane:
        """Return noise of unit variance that is even over about this many metres."""
        waves = np.arange(self.side) * length / self.width / 2
        spectrum = (1 + np.hypot(waves[:, None], waves) ** 2) ** (-power / 4)
        spectrum[0, 0] = 0
        values = fft.idctn(spectrum * self.random.normal(size=spectrum.shape))
        return values / values.std()

    def frame(self, reach: float = np.inf) -> tuple[tuple[slice, ...], Plane, Plane]:
        """Return the pixels near a random place, and their coordinates on turned axes there."""
        place, angle = self.random.uniform(0, self.width, 2), self.random.uniform(0, 2 * np.pi)
        angle *= self.chance(0.8)
        ends = (np.add.outer(place, [-reach, reach + self.step]) / self.step).clip(0, self.side)
        box = tuple(slice(*each) for each in ends.astype(int))
        y, x = self.y[box] - place[0], self.x[box] - place[1]
        return box, x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)

    def count(self, per_hectare: float, most: int) -> int:
        return min(int(self.random.poisson(per_hectare * self.width**2 / 1e4)), most)


def slope_of(heights: Plane, step: float) -> Plane:
    return np.hypot(*np.gradient(heights, step))


def hills(site: Site, measured: list[Plane]) -> Plane:
    """Return a fractal, with creases or without, or some measured ground at another scale."""
    if site.chance(0.4):
        source = measured[site.random.integers(len(measured))]
        source = np.pad(source, (0, site.side // 4), "reflect")
        top, left = (site.random.integers(length - site.side) for length in source.shape)
        heights = source[top:, left:][: site.side, : site.side].astype(float)
        heights = (heights - heights.mean()) * (-1 if site.chance(0.15) else 1)
    else:
        heights = site.field(site.between(40, 400) * max(site.step, 0.5), site.between(3.4, 7))
        heights = abs(heights) * site.random.choice([-1, 1]) if site.chance(0.3) else heights
    heights *= site.between(0.015, 0.8) / slope_of(heights, site.step).mean()
    slope = site.between(0.005, 0.7) if site.chance(0.8) else site.random.uniform(0.2, 1.2)
    return heights * site.chance(0.8) + slope * site.chance(0.6) * site.frame()[1]


def _flank(distance: Plane, height: float, slope: float) -> Plane:
    """Return a ramp up to this height, which starts where the distance is 0."""
    return (distance * slope).clip(0, height)


def _wavy(site: Site, distance: Plane) -> Plane:
    length = site.between(15, 200)
    return distance + site.chance(0.75) * site.between(0.02, 0.2) * length * site.field(length, 6)


def benches(site: Site) -> Plane:
    """Return cliffs along the contours of a random surface, as in a quarry."""
    _, along, across = site.frame()
    shape = site.field(site.between(150, 600), site.between(4.5, 7))
    distance = shape / np.median(slope_of(shape, site.step)) + site.chance(0.5) * along
    if is_pit := site.chance(0.3):
        distance = (
            -np.hypot(along, across) if site.chance(0.7) else -np.maximum(abs(along), abs(across))
        )
    height, slope = site.between(1, 30), site.between(0.6, 12 if site.chance(0.7) else 200)
    start = float(np.median(distance))
    heights = np.zeros_like(distance)
    for _ in range(site.random.integers(1, 9)):
        heights -= _flank(distance - start, height, slope)
        start += height / slope + site.between(4, 50)
    return heights if is_pit or site.chance(0.7) else -heights


def wall(site: Site) -> Plane:
    """Return a cliff or a retaining wall, which may fade out."""
    _, along, across = site.frame()
    is_cliff = site.chance(0.4)
    height = site.between(4, 50) if is_cliff else site.between(0.4, 6)
    distance, slope = _wavy(site, across), site.between(0.7, 2000)
    if site.chance(0.2):  # A corner.
        distance = np.minimum(distance, along) * site.random.choice([-1, 1], p=[0.8, 0.2])
        return _flank(distance, height, slope)
    fade = np.exp(-((along / site.between(40, 1000)) ** 2))
    back = 0.5 if is_cliff else 0.5 + 0.5 * np.tanh(distance / (height * site.between(4, 40)))
    return (_flank(distance, height, slope) - height * back) * fade


def embankment(site: Site) -> Plane:
    _, along, across = site.frame()
    height, slope = site.between(0.4, 12), site.between(0.25, 1.3)
    distance = site.between(0.7, 15) + height / slope - abs(_wavy(site, across))
    if site.chance(0.3):
        distance = np.minimum(distance, site.between(30, 200) - abs(along))
    return _flank(distance, height, slope)


def cut_road(site: Site, heights: Plane) -> None:
    distance = abs(_wavy(site, site.frame()[2])) - site.between(2, 10)
    is_axis = distance < distance.min() + site.step
    nearest = ndimage.distance_transform_edt(~is_axis, None, False, True)
    level = ndimage.gaussian_filter(heights[tuple(nearest)], min(5 / site.step, 8))
    room = site.between(0.7, 5) * distance.clip(0)
    np.clip(heights, level - room, level + room, out=heights)


def add_terrace(site: Site, heights: Plane) -> None:
    """Level a plot. On a slope, it has a bank or a wall both above and below."""
    length, width = site.between(8, 60), site.between(4, 25)
    box, along, across = site.frame(length + width + 15)
    outside = np.maximum(abs(along) - length, abs(across) - width).clip(0)
    if (outside == 0).any() and np.ptp(under := heights[box][outside == 0]) < 12:
        level, room = np.quantile(under, site.random.random()), site.between(0.7, 20) * outside
        heights[box] = heights[box].clip(level - room, level + room)


def add_heap_or_hollow(site: Site, heights: Plane) -> None:
    height, slope = site.between(0.5, 15), site.between(0.25, 1)
    radius = height / slope + site.chance(0.5) * site.between(1, 30)
    box, along, across = site.frame(2 * radius)
    distance = np.hypot(along / site.between(1, 2), across)
    distance = np.maximum(abs(along), abs(across)) if site.chance(0.15) else distance
    cone, bell = (
        _flank(radius - distance, height, slope),
        height * np.exp(-3 * (distance / radius) ** 2),
    )
    if site.chance(0.35):
        heights[box] -= _flank(radius - distance, height, slope * site.between(1, 30))
    else:
        heights[box] += cone if site.chance(0.6) else bell


def terrain(site: Site, measured: list[Plane]) -> tuple[Plane, Plane]:
    """Return the bare earth, and the height of any bridges above it."""
    heights, bridges = hills(site, measured), np.zeros_like(site.x)
    scale = max(1, min(site.width / 300, 2.5))
    for form, share in (benches, 0.2), (wall, 0.35), (wall, 0.2), (wall, 0.1), (embankment, 0.35):
        for _ in range(round(scale) * site.chance(share)):
            heights += form(site)
    for _ in range(site.random.integers(1, 4) * site.chance(0.4)):
        heights -= (ditch := embankment(site))
        for _ in range(3 * (ditch.max() > 3)):
            bridges += ditch * (abs(site.frame()[2]) < site.between(2, 8)) * (bridges == 0)
    for _ in range(site.random.integers(1, 4) * site.chance(0.3)):
        cut_road(site, heights)
    for _ in range(site.count(site.between(0.5, 10), 200) * site.chance(0.35)):
        add_terrace(site, heights)
    for _ in range(site.count(site.between(0.1, 3), 60) * site.chance(0.5)):
        add_heap_or_hollow(site, heights)
    if site.chance(0.5):  # Steep ground is rough.
        grain = (
            site.field(site.between(2, 10) * site.step, 3) * site.between(0.02, 0.25) * site.step
        )
        heights += grain * slope_of(heights, site.step).clip(0.05, 1.5)
    return heights, bridges
