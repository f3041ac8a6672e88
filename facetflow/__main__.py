"""Run the command as `python -m facetflow`."""

import sys

from facetflow.cli import main

if __name__ == "__main__":
    sys.exit(main())
