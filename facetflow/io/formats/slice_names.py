"""Where each file of a numbered series lies in a stack, by the numbers in its name."""

import bisect
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import PurePosixPath
from typing import NamedTuple

from facetflow import events
from facetflow.errors import InputError
from facetflow.raster.boxes import Index

# A dash is a sign only after a separator, as in `z_-5`.
NUMBER = re.compile(r"((?:(?<=[_ =])-)?[0-9]+)")
WORDS = {
    **dict.fromkeys(["t", "tp", "tm", "time", "timepoint", "frame", "sk"], "t"),
    **dict.fromkeys(["c", "ch", "chn", "channel", "w"], "c"),
    **dict.fromkeys(["z", "zs", "slice", "plane", "pln", "section"], "z"),
    **dict.fromkeys(
        ["pos", "position", "series", "site", "field", "fov", "well", "xy"], "position"
    ),
    **dict.fromkeys(["row", "col", "column", "tile"], "tile"),
}
# These mean something only where a name has further numbers that change.
LETTERS = dict.fromkeys("smfp", "position") | dict.fromkeys("xyr", "tile")
# A well of a plate, a unit of time, or a word for what is taken one after another.
NOT_DEPTH = re.compile(
    r"(?<![A-Za-z0-9])[A-P](0[1-9]|1\d|2[0-4])(?![A-Za-z0-9])|\d(s|sec|min|hr?)(?![a-z])"
    r"|(?i:lapse|movie|video|day|hour|cycle|round|fld|scene|stage|tilt|angle|(?<![a-z])[fp]\d)"
)
ORDER = ("position", "t", "c", "z")
HARMONY = re.compile(r"r\d+c\d+f\d+p\d+-ch")  # Opera and Operetta: row, column, field and plane.
WAVELENGTH = 100  # Channels are named by numbers from here up, and counted by lower ones.
CLOCK_DIGITS = 6  # Far-flung numbers of this length are dates or times of day.


class NoStackError(InputError):
    """The names are not those of slices. They may be those of camera positions."""


@dataclass(frozen=True)
class Numbering:
    """The axes of a stack, and the place of each file along them."""

    sizes: dict[str, int]
    places: dict[Index, str]
    labels: dict[str, list[str]]  # Along the axes whose numbers are names, and no count.
    strides: dict[str, int]  # Along the others: by how much whole numbers grow.
    z_guess: str = ""  # If no word names z: "likely", or "doubtful" if names speak against it.


class _Field(NamedTuple):
    """A number that differs between the names."""

    word: str  # The letters before it.
    texts: tuple[str, ...]  # In each name.

    @property
    def numbers(self) -> list[Decimal]:
        return list(map(Decimal, self.texts))

    @property
    def span(self) -> Decimal:
        return max(self.numbers) - min(self.numbers)


def longest_series(names: Sequence[str]) -> list[str]:
    """Return the most names that differ only in their numbers."""
    return max(_series(names).values(), key=len)


def numbering(names: Sequence[str], taken: Collection[object], where: object) -> Numbering:
    """Arrange the series among these names. `taken` are the dimensions of a single file."""
    names = _only_series(names, where)
    words = WORDS | ({"p": "z", "f": "position"} if HARMONY.search(names[0]) else {})
    axes, guess = _name_axes(_fields(names), words, taken, where), ""
    if "z" in axes and (word := axes["z"].word) not in words:
        guess = "doubtful" if NOT_DEPTH.search(names[0]) or (word and len(axes) > 1) else "likely"
    ranks, strides, labels = {}, {}, {}
    for dim, field in axes.items():
        distinct = sorted(set(field.numbers))
        if _is_count(dim, field, where):
            ranks[dim], strides[dim] = _ranks(dim, field, where)
        else:
            ranks[dim] = [bisect.bisect_left(distinct, each) for each in field.numbers]
            labels[dim] = list(map(str, distinct))
    places: dict[Index, str] = {}
    for number, name in enumerate(names):
        if (other := places.setdefault(tuple(e[number] for e in ranks.values()), name)) != name:
            raise InputError(f"{other} and {name} in {where} have the same number; remove one")
    sizes = {dim: max(each) + 1 for dim, each in ranks.items()}
    _check_density(math.prod(sizes.values()), len(names), where)
    return Numbering(sizes, dict(sorted(places.items())), labels, strides, guess)


def _split(name: str) -> list[str]:
    """Return the words and the numbers of a name in turn. Its ending is no part of them."""
    return NUMBER.split(
        str(PurePosixPath(name).with_suffix("")) if not name[-3:].isdigit() else name
    )


def _series(names: Sequence[str]) -> dict[str, list[str]]:
    """Group names by the pattern that they share."""
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault("*".join(_split(name)[::2]), []).append(name)
    return found


def _only_series(names: Sequence[str], where: object) -> list[str]:
    series = {pattern: each for pattern, each in _series(names).items() if len(each) > 1}
    if len(series) > 1:
        patterns = ", ".join(repr(p + PurePosixPath(e[0]).suffix) for p, e in [*series.items()][:4])
        raise InputError(f"{where} holds several series ({patterns}); choose one with its pattern")
    if len(names) > 1 and not series:
        raise NoStackError(
            f"the files of {where} are not georeferenced, nor numbered alike ({names[0]}, "
            f"{names[1]}), so they make neither a mosaic nor a stack"
        )
    chosen = next(iter(series.values()), list(names))
    if strays := sorted(set(names) - set(chosen)):
        more = f" and {len(strays) - 1} more" if strays[1:] else ""
        events.emit(events.Advice(f"the stack leaves out {strays[0]}{more}, named unlike the rest"))
    return chosen


def _fields(names: Sequence[str]) -> list[_Field]:
    """Return the numbers that differ between the names, but none that only repeats another."""
    columns = list(zip(*map(_split, names), strict=True))
    fields: list[_Field] = []
    for before, texts in zip(columns[::2], columns[1::2], strict=False):
        if before[0] == "." and fields and _is_whole_part(fields[-1]):
            wholes = fields.pop()
            fields.append(_Field(wholes.word, tuple(map("{}.{}".format, wholes.texts, texts))))
        else:
            fields.append(_Field(_last_word(before[0], follows_number=bool(fields)), texts))
    varying = [each for each in fields if len(set(each.numbers)) > 1]
    kept: list[_Field] = []
    for field in sorted(varying, key=lambda each: (each.word not in WORDS, each.span)):
        known = list(zip(*(each.numbers for each in kept), strict=True))
        if not kept or len(set(zip(known, field.numbers, strict=True))) > len(set(known)):
            kept.append(field)
    return kept


def _last_word(text: str, follows_number: bool) -> str:
    """Return the word that says what the next number counts. That of `20x_` is a unit instead."""
    if follows_number and re.fullmatch(r"[A-Za-z]+[ _.-]+", text):
        return ""
    word = re.search(r"([A-Z]?[a-z]+|[A-Z]+)[ _=.-]*$", text)
    return word[1].lower() if word else ""


def _is_whole_part(field: _Field) -> bool:
    """Return whether digits after these and a point are a fraction, and no count of their own."""
    return "." not in field.texts[0] and (len(set(field.texts)) > 1 or field.texts[0] == "0")


def _name_axes(
    fields: list[_Field], words: dict[str, str], taken: Collection[object], where: object
) -> dict[str, _Field]:
    """Name each axis by the word before its number. Without one it is z, or else t."""
    words = (LETTERS if len(fields) > 1 else {}) | words
    dims = [words.get(each.word) for each in fields]
    if "tile" in dims:
        raise NoStackError(f"the tiles of {where} are not georeferenced, so they make no mosaic")
    spare = next((dim for dim in "zt" if dim not in dims and dim not in taken), "i")
    named = [dim or spare for dim in dims]
    if repeated := [dim for dim, uses in Counter([*named, *taken]).items() if uses > 1]:
        raise InputError(
            f"the names in {where} do not show what their numbers count ({repeated[0]} would be "
            "there twice); put t, c or z before each, or choose fewer files with a pattern"
        )
    axes = dict(zip(named, fields, strict=True))
    return {dim: axes[dim] for dim in ("i", *ORDER) if dim in axes}


def _is_count(dim: str, field: _Field, where: object) -> bool:
    """Return False for numbers that name positions or wavelengths, or that tell the time."""
    numbers, text = set(field.numbers), field.texts[0]
    if dim == "position" or (dim == "c" and min(numbers) >= WAVELENGTH):
        return False
    is_long = len(text) >= CLOCK_DIGITS and text.isdigit() and not text.startswith("00")
    if is_long and _is_sparse(int(field.span), len(numbers)):
        advice = f"the numbers in {where} are taken for times, so an absent file goes unnoticed"
        events.emit(events.Advice(advice))
        return False
    return True


def _ranks(dim: str, field: _Field, where: object) -> tuple[list[int], int]:
    """Return each file's index along an axis, and the step of the numbers if they are whole."""
    scale, first = 10 ** max(len(e.partition(".")[2]) for e in field.texts), min(field.numbers)
    offsets = [int((each - first) * scale) for each in field.numbers]
    step = math.gcd(*offsets)
    if step > 1 and scale == 1:
        advice = f"the {dim} numbers in {where} rise in steps of {step}, each taken for one plane"
        events.emit(events.Advice(advice))
    return [each // step for each in offsets], step if scale == 1 else 1


def _is_sparse(places: int, files: int) -> bool:
    return places > max(10 * files, 1000)


def _check_density(places: int, files: int, where: object) -> None:
    if _is_sparse(places, files):
        raise InputError(
            f"the numbers in {where} span {places:,} slices, and there are only {files} files; "
            "number them in order, or choose some with a pattern"
        )
