"""Make the public function of each operation from its declaration."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Concatenate, ParamSpec, cast

from facetflow.operations import OPERATIONS, registry
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import options_of

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.raster.images import ImageLike

Options = ParamSpec("Options")


def as_function(
    declaration: Callable[Options, Operation],
) -> Callable[Concatenate[ImageLike, Options], xr.Dataset]:
    """Return the function `name(image, *, options)` of an operation, with signature and help."""
    kind = cast(type[Operation], declaration)
    image_name, *positional_options = kind.positional

    def function(*arguments: object, **keywords: object) -> xr.Dataset:
        if len(arguments) > len(kind.positional) or not (arguments or image_name in keywords):
            raise TypeError(
                f"{kind.name} takes {' and '.join(kind.positional)}; pass its options by name"
            )
        options = dict(**dict(zip(kind.positional, arguments, strict=False)), **keywords)
        image = cast("ImageLike", options.pop(image_name))
        operation = kind.from_settings(options)

        from facetflow.api.evaluation import evaluate

        return evaluate(operation, image)

    outputs, *options = inspect.signature(declaration).parameters.values()
    image = inspect.Parameter(image_name, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    options = [p.replace(kind=image.kind) if p.name in positional_options else p for p in options]
    function.__signature__ = inspect.Signature([image, *options, outputs])  # type: ignore[attr-defined]
    function.__name__ = function.__qualname__ = kind.name
    function.declaration = kind  # type: ignore[attr-defined]
    function.__module__ = "facetflow"
    function.__doc__ = _docstring(kind)
    return function


def _docstring(operation: type[Operation]) -> str:
    """Return the class's docstring, with the other sections of NumPy's style before its example."""
    summary, separator, examples = (inspect.getdoc(operation) or "").partition("\nExamples\n")
    lines = [summary.rstrip(), "", "Parameters", "----------"]
    lines += [f"{operation.positional[0]} : array, DataArray or Dataset"]
    lines += ["    NumPy, Dask, xarray or an earlier result. NaN is missing; Dask stays lazy."]
    for each in options_of(operation):
        lines += [f"{each.name} : {each.kind}, default {each.default!r}", f"    {each.help}"]
    lines += ["outputs : list of str, optional", "    The variables to return."]
    lines += ["", "Returns", "-------", "xarray.Dataset"]
    for name, output in operation.all_variables().items():
        notes = filter(None, [_unit_in_words(output), "" if output.default else "on request"])
        remark = f" ({text})" if (text := "; ".join(notes)) else ""
        lines += [f"    - `{name}`: {output.description}{remark}."]
    if operation.references:
        lines += ["", "References", "----------", *(f"| {each}" for each in operation.references)]
    return "\n".join(lines) + "\n" + separator + examples


def _unit_in_words(output: Output) -> str:
    if "{" not in output.units:
        return {"1": "", "degree": "in degrees"}.get(output.units, f"in {output.units}")
    units = re.sub(r"\((\{\w+\})\)", r"\1", output.units)
    return "in " + units.format(value="image units", length="map unit", depth="z unit")


FUNCTIONS: dict[str, Callable[..., xr.Dataset]] = {
    name: as_function(operation) for name, operation in OPERATIONS.items()
}


def function_named(name: str) -> Callable[..., xr.Dataset] | None:
    """Return the function of one of facetflow's operations, a plugin or a registered one."""
    if name in FUNCTIONS or name.startswith("_") or not registry.is_known(name):
        return FUNCTIONS.get(name)
    return as_function(registry.find(name))
