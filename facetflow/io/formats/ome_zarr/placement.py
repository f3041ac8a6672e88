"""Where the pixels of a pyramid level lie, by the axes and transformations of any OME-Zarr."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.errors import InputError
from facetflow.raster.arrays import FloatArray, JsonObject

ReadArray = Callable[[str], np.ndarray]  # Returns the array at a path in the image's group.


@dataclass(frozen=True)
class Placement:
    """Along each axis, pixel k lies at `offset + k * scale`."""

    axes: list[JsonObject]  # Each has a name, and perhaps a type and a unit.
    scale: FloatArray
    offset: FloatArray
    unused_systems: list[str]  # Further coordinate systems that the image is registered to.

    @classmethod
    def of(cls, pyramid: JsonObject, level: int, ndim: int, read: ReadArray) -> "Placement":
        """Place a level of an entry of `multiscales`.

        From version 0.6 on, that is in the intrinsic system, into which all levels are mapped.
        """
        own = pyramid["datasets"][level].get("coordinateTransformations") or []
        shared = pyramid.get("coordinateTransformations") or []
        axes = _axes(pyramid, _system(own[-1], "output") if own else None, ndim)
        # Before 0.6, transformations name no systems, and all of them apply.
        further = [each for each in shared if "coordinateSystems" in pyramid and each.get("output")]
        scale, offset = np.ones(ndim), np.zeros(ndim)
        for change in _one_by_one([*own, *(each for each in shared if each not in further)]):
            factor, shift = _along_axes(change, ndim, read)
            scale, offset = scale * factor, offset * factor + shift
        return cls(axes, scale, offset, [str(_system(each, "output")) for each in further])


def _system(change: JsonObject, end: str) -> str | None:
    """Return the name of the system at one end of a transformation. Drafts give it as a text."""
    named = change.get(end)
    return named.get("name") or named.get("path") if isinstance(named, dict) else named


def _axes(pyramid: JsonObject, system: str | None, ndim: int) -> list[JsonObject]:
    systems = {each["name"]: each["axes"] for each in pyramid.get("coordinateSystems", [])}
    if system in systems or len(systems) == 1:
        listed = systems.get(system) or next(iter(systems.values()))
    elif systems:
        raise InputError(f"its levels lie in none of its coordinate systems ({', '.join(systems)})")
    else:  # Versions 0.1 and 0.2 name no axes, and 0.3 gives only their names.
        listed = pyramid.get("axes") or "tczyx"[-ndim:]
    axes = [{"name": each} if isinstance(each, str) else each for each in listed]
    if not len({each["name"] for each in axes}) == len(axes) == ndim:
        names = ", ".join(each["name"] for each in axes)
        raise InputError(f"it names the axes {names} for an array of {ndim} dimensions")
    return axes


def _one_by_one(changes: Sequence[JsonObject]) -> Iterator[JsonObject]:
    for change in changes:
        if change.get("type") == "sequence":
            yield from _one_by_one(change["transformations"])
        elif change.get("type") == "bijection":
            yield from _one_by_one([change["forward"]])
        else:
            yield change


def _along_axes(change: JsonObject, ndim: int, read: ReadArray) -> tuple[FloatArray, FloatArray]:
    """Return the factor and the shift of each axis, or refuse a transformation that does more."""
    kind = change.get("type") or ("scale" if "scale" in change else "translation")
    factor, shift = np.ones(ndim), np.zeros(ndim)
    if kind == "identity" or change.get("mapAxis") == list(range(ndim)):
        return factor, shift
    shapes = {"scale": (ndim,), "translation": (ndim,), "rotation": (ndim, ndim)}
    if shape := (shapes | {"affine": (ndim, ndim + 1)}).get(kind):
        numbers = np.array(change[kind] if kind in change else read(change["path"]), float)
        if numbers.shape != shape or not np.isfinite(numbers).all():
            raise InputError(f"its {kind} {numbers.tolist()} does not suit {ndim} axes")
        if numbers.ndim == 1:
            return (numbers, shift) if kind == "scale" else (factor, numbers)
        if (numbers[:, :ndim] == np.diag(numbers.diagonal())).all():
            return numbers.diagonal(), numbers[:, ndim] if kind == "affine" else shift
    raise InputError(
        f"its pixels are placed by a transformation of type {kind!r}, which is more than a scale "
        "and a translation along each axis; resample it first"
    )
