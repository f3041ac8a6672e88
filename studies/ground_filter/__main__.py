"""Fit the classifier of `ground`, and replace its weights in the package. It needs PyTorch."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from facetflow.blas import one_blas_thread
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.solvers.ground import classifier, filters, patch
from facetflow.solvers.ground.classifier import Network
from facetflow.solvers.ground.features import CoarseGround, is_cut_off
from studies.ground_filter import SURFACES, TERRAINS
from studies.ground_filter.surfaces import surface_model
from studies.ground_filter.terrain import Site

SIDE, SCENES, COPIES = 256, 1600, 36  # The last is for each measured scene.
WIDTHS, BATCH, STEPS, SAMPLES = (64, 24), 1024, 60_000, 2000


class Example(NamedTuple):
    surface: FloatArray
    height: FloatArray  # Above the true ground.
    step: float
    coarse: CoarseGround | None = None


def made_up(folder: Path, seeds: range) -> Iterator[Example]:
    measured = [np.load(folder / f"ground/{name}.npz")["reference"] for name in TERRAINS]
    for random in map(np.random.default_rng, seeds):
        steps = random.choice(
            [(0.05, 0.4), (0.4, 1.2), (0.8, 3), (3, 60)], p=[0.17, 0.36, 0.4, 0.07]
        )
        site = Site(random, SIDE, float(np.exp(random.uniform(*np.log(steps)))))
        surface, ground = surface_model(site, measured)
        yield Example(surface.astype("f4"), (surface - ground).astype("f4"), site.step)


def measured(folder: Path) -> Iterator[Example]:
    """Yield each scene cropped, tilted and scaled a little, in several ways."""
    random = np.random.default_rng(0)
    for name in SURFACES * COPIES:
        scene, crop = np.load(folder / f"surface/{name}.npz"), random.integers(0, 16, 2)
        surface, ground = (scene[key][crop[0] :, crop[1] :] for key in ("surface", "reference"))
        step, scale = float(scene["step"]), np.exp(random.uniform(-0.25, 0.25, 2))
        tilt = np.tensordot(random.normal(0, 0.04 * step, 2), np.indices(surface.shape), 1)
        height = np.where(np.isnan(ground), 8, surface - ground)  # Far inside a building.
        surface = scale[0] * (surface - np.nanmean(surface) + tilt)
        yield Example(surface.astype("f4"), (scale[0] * height).astype("f4"), step * scale[1])


def with_levels(
    example: Example, rounds: Sequence[Network], random: np.random.Generator
) -> list[Example]:
    """Return an example and its coarser levels, each with the ground that these rounds find."""
    surface, height, step, _ = example
    if not patch.Level(step).needs_coarser(surface.shape) or np.isnan(surface).mean() > 0.9:
        return [example]
    bins, ground = (patch.lowest_in_bins(each, step) for each in (surface, surface - height))
    coarser = with_levels(Example(bins, bins - ground, step * patch.ZOOM), rounds, random)
    # A scene in fine pixels is only a few metres wide. In a real image, coarser levels see more.
    if random.random() < np.interp(step, (0.3, 1.2), (0.85, 0.15)):
        features, _ = patch.describe(bins, coarser[0].step, None)
        is_bare = features.is_valid & (bins - ground < 0.3)
        is_seen = is_bare.mean() > 0.2
        found = features.ground_through(is_bare, 0.01) if is_seen else filters.with_nearest(ground)
    elif rounds:
        found = patch.bare_earth(bins, patch.Level(coarser[0].step), coarser[0].coarse, rounds)
    else:
        (found,) = filters.openings(filters.with_nearest(bins), [8])
    coarse = patch.coarse_ground(found, boxes.whole(found.shape), boxes.whole(surface.shape))
    return [example._replace(coarse=coarse), *coarser]


def cropped(example: Example, random: np.random.Generator) -> Example:
    """A patch sees less than the level above it, and may lie wholly on one roof."""
    if not example.coarse or min(example.surface.shape) < SIDE // 2 or random.random() < 0.7:
        return example
    side = random.integers(40, SIDE // 2)
    box = tuple(
        slice(n, n + side) for n in random.integers(np.add(example.surface.shape, 1 - side))
    )
    coarse = CoarseGround(*(each[box] for each in example.coarse))
    part = Example(example.surface[box].copy(), example.height[box], example.step, coarse)
    return part if np.isfinite(part.surface).any() else example


def unknowable(example: Example, is_object: BoolArray) -> BoolArray:
    """Mark objects that nothing shows to be any. Learning those would teach it to take hills."""
    if example.coarse:
        is_object = is_object & (example.surface - example.coarse.smooth < example.height / 2)
    radius = 8 if example.coarse else 2
    (wide,) = filters.openings((is_object | np.isnan(example.surface)).astype("f4"), [radius])
    if example.coarse:
        return is_object & (filters.dilated(wide, radius) > 0)
    labels, count = ndimage.label(wide)
    rims = labels[ndimage.minimum_filter(wide, 3) < wide]
    outermost = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    sums = (np.bincount(each.ravel(), None, count + 1) for each in (labels, outermost, rims))
    return is_object & (labels > 0) & is_cut_off(*sums, 2 * example.step)[labels]


def samples(example: Example, rounds: Sequence[Network]) -> tuple[FloatArray, ...]:
    """Return features, answers and weights for the next round, mostly of the pixels in doubt."""
    features, _ = patch.describe(example.surface, example.step, example.coarse)
    lowest = 0.1 + 0.03 * example.step
    is_object = np.nan_to_num(example.height) > lowest
    # What a wrong verdict would cost, and how likely it is.
    height = np.nan_to_num(example.height)
    ground = features.heights - height
    harm = 0.5 + np.where(is_object, height, 2 * (ground - filters.mean(ground, 4))).clip(0, 5) / 2
    harm *= features.is_valid & (is_object | (example.height < lowest / 2))
    harm *= ~unknowable(example, is_object) * (1 if is_object.mean() > 0.05 else 3)
    doubt = np.ones(harm.shape)
    if rounds:
        features.update(odds := classifier.classify(features, rounds))
        doubt = 0.03 + (1 + np.tanh(np.where(is_object, -odds, odds) / 4)) / 2
    rates = (harm * doubt).ravel()
    rates = np.minimum(rates * min(SAMPLES, harm.size / 3) / max(rates.sum(), 1), 1)
    chosen = np.flatnonzero(np.random.default_rng(len(rounds)).random(len(rates)) < rates)
    weights = harm.flat[chosen] / rates[chosen] / np.sqrt(harm.size)
    return features.table[:, chosen].T, is_object.flat[chosen], weights


def train(features: FloatArray, answers: FloatArray, weights: FloatArray, steps: int) -> Network:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    mean, deviation = features.mean(0), features.std(0) + 0.05
    x, y = torch.tensor((features - mean) / deviation), torch.tensor(answers)
    w, sizes = torch.tensor(weights / weights.mean()), [x.shape[1], *WIDTHS, 1]
    layers = torch.nn.ModuleList(map(torch.nn.Linear, sizes, sizes[1:]))

    def loss(rows: torch.Tensor | slice) -> torch.Tensor:
        values = layers[0](x[rows])
        for layer in layers[1:]:
            values = layer(values.relu())
        return torch.nn.functional.binary_cross_entropy_with_logits(values[:, 0], y[rows], w[rows])

    optimiser = torch.optim.AdamW(layers.parameters(), weight_decay=0.03, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 8e-3, steps, pct_start=0.1)
    for _ in range(steps):
        optimiser.zero_grad()
        loss(torch.randint(len(x), (BATCH,))).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        print(f"loss: {loss(slice(None)):.4f}, on {len(x)} pixels", flush=True)
        matrices = [np.vstack([each.weight.numpy().T, each.bias.numpy()]) for each in layers]
    matrices[0][:-1] /= deviation[:, None]
    matrices[0][-1] -= mean @ matrices[0][:-1]
    return matrices


def fit(scenes: list[Example], earlier: Sequence[Network], steps: int) -> list[Network]:
    """Fit the rounds one after another. The earlier ones find the coarse ground."""
    random, rounds = np.random.default_rng(0), list[Network]()
    examples = [cropped(each, random) for s in scenes for each in with_levels(s, earlier, random)]
    for _ in range(classifier.ROUNDS):
        tables = zip(*(samples(each, rounds) for each in examples), strict=True)
        rounds.append(train(*(np.concatenate(each, dtype="f4") for each in tables), steps))
    return rounds


def store(rounds: Sequence[Network]) -> None:
    weights = {f"{n}_{k}": matrix for n, each in enumerate(rounds) for k, matrix in enumerate(each)}
    np.savez(Path(classifier.__file__).with_name(classifier.WEIGHTS), **weights)


@one_blas_thread()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the scenes; see docs/benchmarks.md")
    folder = parser.parse_args().folder
    scenes = [*made_up(folder, range(SCENES)), *measured(folder)]
    store(fit(scenes, fit(scenes[::4], (), STEPS // 4), STEPS))


if __name__ == "__main__":
    main()
