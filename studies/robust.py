"""Rerun the Monte Carlo study of Mainguy, Birch and Watson (1991) on our own phantom."""

import argparse
from typing import Any

import numpy as np

import facetflow as ff
from facetflow.raster import phantoms

NOISES = (3, 5, 10)
PSI = {
    "Hampel 1, 2, 3": {"psi": "hampel", "hampel": (1, 2, 3)},
    "Hampel 1.5, 3, 4.5": {"psi": "hampel", "hampel": (1.5, 3, 4.5)},
    "Hampel 1, 3, 4": {"psi": "hampel", "hampel": (1, 3, 4)},
    "bisquare 4.1": {"bisquare": 4.1},
    "bisquare 6": {"bisquare": 6},
}
# The paper does not print its threshold; this one is below the least noise.
CENTRED: dict[str, Any] = {"postprocess": False, "threshold": 1.0}
TABLES: dict[str, dict[str, dict[str, Any]]] = {
    "Psi functions, without postprocessing (Tables 3.1 to 3.4)": {
        **{f"2 Huber, 2 {name}": CENTRED | psi for name, psi in PSI.items()},
        **{
            f"3 Huber, 1 {name}": CENTRED | PSI[name] | {"huber_steps": 3, "psi_steps": 1}
            for name in ("Hampel 1.5, 3, 4.5", "bisquare 4.1", "bisquare 6")
        },
        "4 Huber": CENTRED | {"huber_steps": 4, "psi_steps": 0},
    },
    "Paradigms, without postprocessing (Tables 4.1 to 4.4)": {
        **{f"paradigm {number}": CENTRED | {"paradigm": number} for number in range(1, 6)},
        "paradigm 5, no quadric": CENTRED | {"max_order": 1},
    },
    "Postprocessing (Tables 5.1 to 5.5)": {
        "paradigm 1, exponent 4": {"paradigm": 1, "threshold": 1.0},
        **{f"paradigm 5, exponent {power}": {"exponent": power} for power in (2, 3, 4, 5)},
        "paradigm 5, two passes": {"passes": 2},
    },
    "M-estimation against LMS (Tables 6.1 and 7.1)": {
        "M": CENTRED,
        "LMS": CENTRED | {"estimator": "lms"},
        "M, postprocessed": {},
        "LMS, postprocessed": {"estimator": "lms"},
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20, help="noisy images per figure")
    trials, truth = parser.parse_args().trials, phantoms.workpieces()
    random = np.random.default_rng(0)
    noisy = np.array(
        [[phantoms.contaminate(truth, s, random) for _ in range(trials)] for s in NOISES]
    )

    def errors(images: Any) -> Any:
        gaps = np.asarray(images) - truth
        return np.array([abs(gaps).mean((2, 3)), np.sqrt((gaps**2).mean((2, 3)))])

    print("Error after over error before, for noise 3, 5 and 10 with 5% of spikes of 20.")
    worst = 0.0
    for title, rows in TABLES.items():
        columns = (f"{measure} {w}x{w}" for w in (3, 5) for measure in ("MAE", "RMS"))
        print(f"\n{title}\n{'':32}" + "".join(f"{each:18}" for each in columns))
        for label, settings in rows.items():
            results = (ff.robust(noisy, window=w, **settings)["image"] for w in (3, 5))
            ratios = np.concatenate([errors(each) / errors(noisy) for each in results])
            worst = max(worst, ratios.std(-1).max() / np.sqrt(trials))
            cells = (" ".join(f"{each:.2f}" for each in group) for group in ratios.mean(-1))
            print(f"{label:32}" + "".join(f"{each:18}" for each in cells), flush=True)
    print(f"\nThe largest standard error, over {trials} trials, is {worst:.3f}.")


if __name__ == "__main__":
    main()
