"""Write operations.md from the operations' declarations."""

import inspect
from pathlib import Path

from facetflow.operations import OPERATIONS
from facetflow.operations.options import options_of

INTRODUCTION = """# Operations

Each is `ff.NAME(image, ...)`, `image.ff.NAME(...)`, `facetflow NAME` and a pipeline step. It takes
a NumPy array, a Dask array, a DataArray or an earlier result, and returns a dataset of the
variables named in `outputs`; those in bold are the default. A halo may be 4096 pixels at most.
Options that take an array or a path have [a page of their own](rasters.md).

`help()` describes the other functions: `open`, `save`, `run`, `plan`, `contours`, `filters`,
`superiorize` and `LinearSystem`. `python docs/reference.py` writes this page.
"""


def page() -> str:
    lines = [INTRODUCTION]
    for name, operation in OPERATIONS.items():
        lines += [f"## {name}", "", inspect.getdoc(operation).partition("\nExamples\n")[0]]
        lines += ["| Option | Default | Values | Meaning |", "|---|---|---|---|"]
        lines += [
            f"| `{o.name}` | `{o.default!r}` | {o.kind} | {o.help} |" for o in options_of(operation)
        ]
        lines += ["", "| Output | Meaning |", "|---|---|"]
        for variable, output in operation.all_variables().items():
            stress = "**" * output.default
            lines.append(f"| {stress}`{variable}`{stress} | {output.description} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    Path(__file__).with_name("operations.md").write_text(page(), "utf-8")
