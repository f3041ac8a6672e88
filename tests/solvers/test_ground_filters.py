"""The filters of `ground`, against plain versions."""

import itertools

import numpy as np
import pytest
from scipy import ndimage, sparse

from facetflow.solvers.ground import classifier, filters
from facetflow.solvers.ground.features import Features

RANDOM = np.random.default_rng(0)
PLANE = (3 * ndimage.uniform_filter(RANDOM.normal(size=(23, 37)), 3)).astype("f4")
PLANE[5:14, 8:20] += 6
DIRECTIONS = [each for each in itertools.product((-1, 0, 1), repeat=2) if any(each)]


def ray(pixel, direction):
    """The pixels from this one back to the border."""
    while all(0 <= k < length for k, length in zip(pixel, PLANE.shape, strict=True)):
        yield pixel
        pixel = (pixel[0] - direction[0], pixel[1] - direction[1])


def by_direction(function):
    planes = [[function(p, d) for p in np.ndindex(PLANE.shape)] for d in DIRECTIONS]
    return np.sort(planes, 0).reshape(8, *PLANE.shape)


def test_openings():
    shapes = itertools.cycle([ndimage.generate_binary_structure(2, k) for k in (1, 2)])
    footprints = list(itertools.islice(shapes, 5))
    for radius, opened in zip((1, 2, 5), filters.openings(PLANE, (1, 2, 5)), strict=True):
        plain = PLANE
        for sign, footprint in itertools.product((1, -1), footprints[:radius]):
            plain = sign * ndimage.minimum_filter(
                sign * plain, footprint=footprint, mode="constant", cval=np.inf
            )
        np.testing.assert_array_equal(opened, plain)


def test_summed_jumps():
    padded = np.pad(PLANE, 2, "edge")

    def plain(pixel, direction):
        total, length = 0, 0.5 * np.hypot(*direction)
        for place in reversed(list(ray(pixel, direction))):
            rises = np.diff(
                [padded[*np.add(place, 2) + k * np.array(direction)] for k in range(-2, 2)]
            )
            jump = rises[1] - np.median(rises).clip(-1.2 * length, 1.2 * length)
            total = max(0, 0.99 * total + jump * (abs(jump) > 0.15 + 0.2 * length))
        return total

    found = np.sort(list(filters.summed_jumps(padded, 0.5)), 0)
    np.testing.assert_allclose(found, by_direction(plain), atol=1e-4)


def test_nearest_ground():
    ground = np.where(PLANE < 0, PLANE, np.nan)

    def plain(pixel, direction):
        before = enumerate(list(ray(pixel, direction))[1:], 1)
        return next((k * ground[each] for k, each in before if ground[each] < 0), 0)

    found = np.sort([np.multiply(*each) for each in filters.nearest_ground(ground)], 0)
    np.testing.assert_allclose(found, by_direction(plain), rtol=1e-6)


def test_segments():
    index, links = np.arange(PLANE.size).reshape(PLANE.shape), []
    for a, b in (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1]):
        is_level = abs(PLANE[a] - PLANE[b]) < 0.5
        links.append([index[a][is_level], index[b][is_level]])
    graph = sparse.coo_array(
        (np.ones(len((pairs := np.hstack(links)).T)), pairs), (PLANE.size,) * 2
    )
    count, plain = sparse.csgraph.connected_components(graph, False)
    labels, found = filters.segments(np.pad(PLANE, 2, "edge"), 0.5, 0.0, 1.0)
    assert found == count
    np.testing.assert_array_equal(labels.ravel(), plain)


def test_an_edge_aware_mean_stays_on_its_side():
    roof = PLANE > 3
    values = (roof + (noise := RANDOM.normal(0, 0.3, roof.shape))).astype("f4")
    mean = filters.edge_aware_mean(values, 6 * roof.astype("f4"), 0.3, 0.95)
    assert abs(mean - roof).mean() < 0.3 * abs(noise).mean()
    blurred = filters.edge_aware_mean(values, np.zeros_like(values), 0.3, 0.95)
    assert abs(blurred - roof)[roof].mean() > 0.5


@pytest.mark.parametrize("turn", [np.flipud, np.fliplr, np.transpose])
def test_the_features_of_a_surface_do_not_turn_with_it(turn):
    before, after = (Features(each.copy(), 1.0, None).table for each in (PLANE, turn(PLANE)))
    expected = [turn(each.reshape(PLANE.shape)).ravel() for each in before]
    np.testing.assert_allclose(after, expected, atol=1e-4)


def test_a_network_is_its_layers():
    network = classifier.networks()[-1]
    values = table = RANDOM.normal(size=(len(network[0]) - 1, 2500)).astype("f4")
    for number, matrix in enumerate(network):
        values = matrix[:-1].T @ (values.clip(0) if number else values) + matrix[-1:].T
    np.testing.assert_allclose(classifier.predict(network, table), values[0], atol=2e-3)
    some = np.arange(0, 2500, 2)
    np.testing.assert_allclose(classifier.predict(network, table, some), values[0, some], atol=2e-3)
