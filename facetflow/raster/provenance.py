"""The attributes that record how a result was made. Their names are part of the result format."""

import json
from collections.abc import Mapping, Sequence

from facetflow.raster.arrays import Attributes, JsonObject
from facetflow.version import __version__

VERSION, STEPS, REVISIONS = "facetflow_version", "facetflow_steps", "facetflow_revisions"
REGION = "facetflow_region"  # The part of its source that a result covers, as text.
VARIABLES = "facetflow_variables"  # A result's variables, in formats that hold only one image.
STRIPES, BACKGROUND = "facetflow_stripes", "facetflow_background"  # What these steps found.


def own_attributes(attrs: Attributes) -> JsonObject:
    """Return facetflow's own attributes among the tags of a file."""
    return {name: value for name, value in attrs.items() if name.startswith("facetflow_")}


def history(attrs: Attributes) -> JsonObject:
    """Return the attributes of a result that its images carry on: the steps and their revisions."""
    return {name: attrs[name] for name in (STEPS, REVISIONS) if name in attrs}


def recorded_steps(attrs: Attributes) -> list[JsonObject]:
    """Return the operations, with their options, that made an array or dataset."""
    return list(json.loads(attrs.get(STEPS, "[]")))


def recorded_revisions(attrs: Attributes) -> list[int]:
    """Return the revision of each recorded step's algorithm; it is 1 where none is recorded."""
    count = len(recorded_steps(attrs))
    return [*json.loads(attrs.get(REVISIONS, "[]")), *[1] * count][:count]


def record(
    source: Attributes, steps: Sequence[Mapping[str, object]], revisions: Sequence[int]
) -> dict[str, str]:
    """Return a result's provenance: the history in its source's attributes, then these steps."""
    return {
        VERSION: __version__,
        STEPS: json.dumps([*recorded_steps(source), *steps]),
        REVISIONS: json.dumps([*recorded_revisions(source), *revisions]),
    }


def stripes_in_words(report: Sequence[JsonObject], with_shares: bool = True) -> list[str]:
    """Describe each direction that the attribute `STRIPES` lists."""
    said = [
        f"stripes at {each['angle']:.1f} degrees, with an RMS of {each['size']:.3g}"
        + (f", in {100 * each['share']:.3g}% of the patches" if with_shares else "")
        for each in report
    ]
    return said or ["no stripes"]


def background_in_words(report: JsonObject) -> str:
    """Describe an entry of the attribute `BACKGROUND`."""
    if "flat" in report:
        return f"a flat frame with a mean of {report['flat']:g} above the dark one"
    objects = " objects in places, and ".join(report["objects"])
    found = f"a background from {report['lowest']:g} to {report['highest']:g}"
    return f"{found}, with {objects} objects" + ("" if report["share"] else "; it is left as it is")


def findings(attrs: Attributes) -> list[str]:
    """Say what `destripe` and `background` found, from a result's attributes."""
    stripes = stripes_in_words(json.loads(attrs[STRIPES])) if STRIPES in attrs else []
    return [*stripes, *map(background_in_words, json.loads(attrs.get(BACKGROUND, "[]")))]
