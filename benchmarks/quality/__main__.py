"""Print the RMS error of `denoise` over that of the best peer, for each case and each group."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import facetflow as ff
from benchmarks.quality import cases, peers

SUITES = {
    "measured": (cases.measured, peers.denoisers),
    "made-up": (cases.made_up, peers.denoisers),
    "detail": (cases.detail, peers.untouched),
    "colours": (cases.colours, peers.plane_by_plane),
    "clean": (cases.clean, peers.slight_blur),
}


class Score(NamedTuple):
    group: str
    fitted_on: bool
    best: float
    fast: float


def score(suite: str, folder: Path) -> list[Score]:
    find_cases, run_peers = SUITES[suite]
    scores = []
    for case in find_cases(folder):
        peer_error, peer = min((case.error(result), name) for name, result in run_peers(case))
        noisy = case.noisy.astype("f4")
        results = (ff.denoise(noisy, effort=each, along=case.along) for each in ("best", "fast"))
        best, fast = (max(case.error(each["image"].values) / peer_error, 1e-3) for each in results)
        print(f"  {case.group:13} {case.scene:26} {best:5.2f} {fast:5.2f}  of {peer}", flush=True)
        scores.append(Score(case.group, case.scene in cases.FITTED_ON, best, fast))
    return scores


def summary(scores: Sequence[Score]) -> str:
    """Return geometric means in which each group counts the same."""

    def mean(chosen: Sequence[Score], effort: str) -> str:
        groups = {each.group for each in chosen}
        means = [geometric_mean(getattr(s, effort) for s in chosen if s.group == g) for g in groups]
        return f"{geometric_mean(means):9.2f}" if means else f"{'':9}"

    fitted = [each for each in scores if each.fitted_on]
    others = [each for each in scores if not each.fitted_on]
    return mean(scores, "best") + mean(fitted, "best") + mean(others, "best") + mean(scores, "fast")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("folder", type=Path, help="the scenes; see docs/benchmarks.md")
    parser.add_argument("--suite", choices=SUITES, action="append", help="default: all")
    given = parser.parse_args(arguments)
    if not any(given.folder.glob("*/*.npz")):
        parser.error(f"{given.folder} holds no scenes such as microscope/NAME.npz")
    print(f"BM3D is {'' if peers.HAS_BM3D else 'not installed, so it is not '}among the peers.")
    for suite in given.suite or SUITES:
        print(f"\n{suite}: the default, and effort='fast'")
        scores = score(suite, given.folder)
        print(f"  {'':13}{'all':>9}{'fitted':>9}{'held out':>9}{'fast':>9}")
        for group in dict.fromkeys(each.group for each in scores):
            print(f"  {group:13}{summary([each for each in scores if each.group == group])}")
        print(f"  {'all':13}{summary(scores)}")


if __name__ == "__main__":
    main()
