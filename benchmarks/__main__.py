"""Print every figure beside its target; exit with status 1 if one is missed."""

import argparse
import importlib
import sys

SUITES = (
    "relax",
    "robust",
    "denoise",
    "stripes",
    "seams",
    "ground",
    "segment",
    "smooth",
    "volumes",
    "terrain",
    "fill",
    "solve",
    "tomography",
    "store",
    "cog",
    "startup",
    "jobs",
    "batches",
    "cluster",
    "mosaics",
    "servers",
    "earlier_solves",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"some of {', '.join(SUITES)}; default: all")
    missed = False
    for suite in parser.parse_args().suites or SUITES:
        if suite not in SUITES:
            parser.error(f"no suite {suite!r}")
        module = importlib.import_module(f"benchmarks.{suite}")
        print(f"\n{suite}: {module.__doc__}", flush=True)
        for row in module.measure():
            print(f"  {row}", flush=True)
            missed |= not row.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
