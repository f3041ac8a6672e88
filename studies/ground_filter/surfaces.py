"""Made-up surface models: buildings and plants on the terrain, as lidar or stereo sees them."""

import numpy as np
from scipy import ndimage

from studies.ground_filter.terrain import Plane, Site, terrain


def add_building(site: Site, ground: Plane, top: Plane, size: float) -> None:
    box, along, across = site.frame(1.5 * size + 15)
    random, roof, height = site.random, np.full(along.shape, -np.inf), site.between(2.5, 25)
    height, pitch = (
        max(height, size / 50),
        site.chance(0.5) * min(site.between(0.2, 1.2), 20 / size),
    )
    for wing in range(random.integers(1, 5)):
        u, v = (along, across) if site.chance(0.5) else (across, along)
        u, v = (each - bool(wing) * random.uniform(-0.4, 0.4) * size for each in (u, v))
        length, width = size * random.uniform(0.3, 0.7), size * site.between(0.15, 0.6)
        inside = np.minimum(length - abs(u), width - abs(v))
        inside = width - np.hypot(u, v) if site.chance(0.05) else inside
        profiles = width - abs(v), inside, (width + v) / 3, v % site.between(5, 20)
        own = height * site.between(0.6, 1.4) + pitch * profiles[random.integers(4)]
        own += site.chance(0.2) * (inside < 0.7) * site.between(0.3, 1.2)  # A parapet.
        own += site.chance(0.3) * 2 * (np.sin(u / 2.3) * np.sin(v / 1.7) > 0.85)  # Its equipment.
        yard = site.between(8, 16) if site.chance(0.2) else np.inf
        roof = np.where((inside > 0) & (inside < yard), np.maximum(roof, own), roof)
    if not (is_roof := np.isfinite(roof)).any() or np.isfinite(top[box][is_roof]).mean() > 0.3:
        return
    under = ground[box][is_roof]
    if np.ptp(under) > 30:
        return
    level = max(np.median(under), under.max() - 0.8 * height)
    if site.chance(0.4) and np.ptp(under) < 8:  # It stands on a levelled plot.
        outside = ndimage.distance_transform_edt(~is_roof) * site.step - site.between(0.5, 6)
        room = site.between(0.7, 10) * outside.clip(0) + 100 * (outside > 6)
        ground[box] = ground[box].clip(level - room, level + room)
    level = ground[box] if site.chance(0.07) else level
    top[box] = np.maximum(top[box], level + roof)


def add_block(site: Site, ground: Plane, above: Plane) -> None:
    """Add a car, a lorry, a shed, a hedge or a wall."""
    kinds = (2.2, 0.9, 1.5), (6, 1.3, 3.5), (2, 1.5, 2.5), (15, 0.7, 1.6), (20, 0.25, 1.5)
    length, width, height = (each * site.between(0.6, 1.5) for each in site.random.choice(kinds))
    box, along, across = site.frame(length + 2)
    is_inside = (abs(along) < length) & (abs(across) < width)
    above[box] = np.maximum(above[box], height * is_inside)


def add_tree(site: Site, above: Plane) -> None:
    """Add a tree or a bush with a smooth crown. It is steeper than any heap."""
    height = site.between(0.7, 30)
    radius = max(height * site.between(0.2, 0.6), 0.7 * site.step)
    box, along, across = site.frame(2 * radius)
    out = np.hypot(along, across) / radius
    crowns = np.exp(-2 * out**2), 1 - out, 1 - out**2, np.sqrt((1 - out**2).clip(0))
    above[box] = np.maximum(above[box], height * crowns[site.random.integers(4)])


def canopy(site: Site, height: float, cover: float) -> Plane:
    """Return the heights of crowns, in stands that cover about this share."""
    side, reach = site.side, height * site.between(0.15, 0.5) + 0.5
    patchy = site.field(site.between(15, 250)) * site.between(0.5, 6)
    density = np.minimum(np.exp(patchy - np.quantile(patchy, 1 - min(cover, 0.9))), 1)
    density *= site.between(0.1, 3) * min(1, (site.step / reach) ** 2 / 2)
    above, power = np.zeros((side, side)), site.random.choice([1, 2, 2, 3])
    base, spread = site.random.uniform(0, 0.7) * site.chance(0.8), site.between(0.05, 0.5)
    is_tree, is_bell = site.random.random((side, side)) < density, site.chance(0.1)
    if reach < 0.8 * site.step:
        return is_tree * height * np.exp(spread * site.random.normal(size=above.shape))
    for row, column in site.random.permutation(np.argwhere(is_tree))[:15_000]:
        size = np.exp(spread * site.random.normal()).clip(0.3, 1.7)
        pixels = int(size * reach / site.step) + 1
        box = tuple(slice(max(each - pixels, 0), each + pixels + 1) for each in (row, column))
        out = (
            np.hypot(site.y[box] - row * site.step, site.x[box] - column * site.step) / reach / size
        )
        crown = np.exp(-3 * out**2) if is_bell else 1 - (1 - base) * out**power
        above[box] = np.maximum(above[box], size * height * crown * (out < 1))
    grain = site.field(site.between(0.5, 3) * max(site.step, 0.7), 3)
    return above * (1 + site.chance(0.85) * site.between(0.01, 0.15) * grain).clip(0.2)


def plants(site: Site, is_lidar: bool) -> Plane:
    above, random = np.zeros_like(site.x), site.random
    for low, high, share in (6, 35, 0.7), (3, 10, 0.4), (0.8, 3, 0.5), (0.25, 0.8, 0.3):
        if site.chance(share):
            layer = canopy(site, site.between(low, high), site.between(0.02, 1.5))
            if is_lidar and site.chance(0.75):  # Some pulses end inside a crown, or go through.
                inside = random.random(layer.shape) < site.between(0.02, 0.6)
                layer *= np.where(inside, random.random(layer.shape), 1)
                layer *= random.random(layer.shape) > site.between(0.005, 0.5)
            above = np.maximum(above, layer)
    return above


def objects(site: Site, ground: Plane, is_lidar: bool) -> Plane:
    """Return the heights of all that stands on the ground, which is levelled for some of it."""
    roofs, blocks = np.full_like(ground, -np.inf), np.zeros_like(ground)
    for _ in range(site.random.integers(1, 5) * site.chance(0.4 + 0.3 * (site.step > 1.5))):
        add_building(site, ground, roofs, site.between(30, min(350, 60 + 0.8 * site.width)))
    if site.chance(0.25):  # A few things stand alone.
        add_building(site, ground, roofs, site.between(8, 40))
        for _ in range(site.random.integers(12) * site.chance(0.7)):
            add_block(site, ground, blocks)
        for _ in range(int(site.between(1, 150)) * site.chance(0.8)):
            add_tree(site, blocks)
        return np.maximum(roofs - ground, blocks)
    size = site.between(8, 40)
    for _ in range(site.count(site.between(0.05, 1.5) * 3e3 / size**2, 1200) * site.chance(0.7)):
        add_building(site, ground, roofs, size * site.between(0.5, 1.6))
    for _ in range(site.count(site.between(1, 50), 1000) * site.chance(0.6)):
        add_block(site, ground, blocks)
    green = plants(site, is_lidar) * (np.isinf(roofs) | site.chance(0.3)) * site.chance(0.85)
    return np.maximum.reduce([roofs - ground, blocks, green])


def _sampled(heights: Plane, shifts: Plane, site: Site) -> Plane:
    places = np.indices(heights.shape) + shifts
    nearest, between = (
        ndimage.map_coordinates(heights, places, order=order, mode="nearest") for order in (0, 1)
    )
    is_wall = ndimage.morphological_gradient(heights, 3) > 0.3 + 3 * site.step
    return np.where(is_wall & (site.random.random(heights.shape) > 0.08), nearest, between)


def surface_model(site: Site, measured: list[Plane]) -> tuple[Plane, Plane]:
    """Return a surface model and its bare earth."""
    (ground, bridges), random, is_lidar = terrain(site, measured), site.random, site.chance(0.8)
    above = np.zeros_like(ground)
    if site.chance(0.78) and site.step < 16:
        above = np.maximum(objects(site, ground, is_lidar), bridges)
    if is_lidar and site.chance(0.55):  # A return lies anywhere in its pixel, or a little outside.
        shifts = random.uniform(-1, 1, (2, *ground.shape)) * site.between(0.3, 1)
        ground, is_bare = (
            _sampled(ground, shifts, site),
            _sampled(9.0 * (above == 0), shifts, site) > 4.5,
        )
        above = _sampled(above, shifts, site) * ~is_bare
    level = site.between(0.005, 0.12 if is_lidar else 0.3) * site.chance(0.88)
    ground += level * (
        random.normal(size=ground.shape) if site.chance(0.6) else site.field(4 * site.step)
    )
    if not is_lidar:
        above = ndimage.gaussian_filter(above, site.between(0.4, 1.3))
    elif site.chance(0.4):
        is_empty = random.random(ground.shape) < site.between(0.05, 0.6)
        nearest = tuple(ndimage.distance_transform_edt(is_empty, None, False, True))
        ground, above = ground[nearest], above[nearest]
    if site.chance(0.4):
        above[site.field(site.between(4, 200) * site.step) > random.uniform(1, 2.5)] = np.nan
    if site.chance(0.1):  # What a camera cannot see beside a wall.
        above[(np.roll(above, random.integers(1, 4), 0) > above + 3)] = np.nan
    if site.chance(0.12):
        unit = random.choice([0.1, 0.25, 1]) if site.step > 2 else 0.1
        return np.round((ground + above) / unit) * unit, np.round(ground / unit) * unit
    return ground + above, ground
