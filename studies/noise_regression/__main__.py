"""Fit both networks of the noise model, and replace their weights in the package."""

import argparse
import functools
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from facetflow.blas import one_blas_thread
from facetflow.kernels.noise import regression
from studies.noise_regression import examples, training

# The spectrum is measured in units of the level, so that comes first.
NETWORKS = {"level": (examples.level_rows, 20_000), "spectrum": (examples.spectrum_rows, 60_000)}


@one_blas_thread()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the scenes; see docs/benchmarks.md")
    folder, weights = parser.parse_args().folder, {}
    for name, (rows_of, count) in NETWORKS.items():
        with ProcessPoolExecutor() as pool:
            rows = pool.map(
                functools.partial(rows_of, folder=folder), examples.numbers(count), chunksize=20
            )
            tables = [
                np.vstack(each).astype("f4") for each in zip(*filter(None, rows), strict=True)
            ]
        weights |= {f"{name}_{n}": matrix for n, matrix in enumerate(training.train(*tables))}
        np.savez(Path(regression.__file__).with_name(regression.WEIGHTS), **weights)


if __name__ == "__main__":
    main()
