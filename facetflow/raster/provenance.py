"""The attributes that record how a result was made. Their names are part of the result format."""

import json
from collections.abc import Mapping, Sequence

from facetflow import strict_json
from facetflow.raster.arrays import Attributes, JsonObject
from facetflow.version import __version__

VERSION, STEPS, REVISIONS = "facetflow_version", "facetflow_steps", "facetflow_revisions"
REGION = "facetflow_region"  # The part of its source that a result covers, as text.
VARIABLES = "facetflow_variables"  # A result's variables, in formats that hold only one image.
ORIGIN = "facetflow_origin"  # By which a batch tells its own results from its sources.
# What these steps found.
STRIPES, BACKGROUND, SEAMS = "facetflow_stripes", "facetflow_background", "facetflow_seams"
GROUND, NOISE, SEGMENTS = "facetflow_ground", "facetflow_noise", "facetflow_segments"
GUIDE_SHIFTS = "facetflow_guide_shifts"  # That `fill` has removed.
EDGES = "facetflow_edges"  # The thresholds of `edges`.
EDGE_SCALES = "facetflow_edge_scales"  # At which `decompose` has traced.
AXIS = "center"  # Of the rotation in a CT scan.
VOIDS = "facetflow_voids"  # What `fill` has filled and left,
REASONS = {  # and why it left them.
    "border": "in voids that reach the border",
    "max_size": "in voids larger than max_size",
    "where": "outside where",
    "max_distance": "beyond max_distance",
    "breaks": "that breaks cut off from all data",
    "no_data": "without any data to fill from",
}
ESTIMATES = (
    NOISE,
    STRIPES,
    BACKGROUND,
    SEAMS,
    GROUND,
    SEGMENTS,
    VOIDS,
    GUIDE_SHIFTS,
    EDGES,
    EDGE_SCALES,
    AXIS,
)
MOST_PARTS = 5  # Of a mosaic, that are named in words.


def own_attributes(attrs: Attributes) -> JsonObject:
    """Return facetflow's own attributes among the tags of a file."""
    own = {name: value for name, value in attrs.items() if name.startswith("facetflow_")}
    has_axis = AXIS in attrs and any(AXIS in step for step in recorded_steps(own))
    return own | ({AXIS: float(attrs[AXIS])} if has_axis else {})


def estimates(attrs: Attributes) -> JsonObject:
    """Return those of a result's attributes that say what its job has found."""
    return {name: attrs[name] for name in ESTIMATES if name in attrs}


def history(attrs: Attributes) -> JsonObject:
    """Return the attributes of a result that its images carry on: the steps and their revisions."""
    return {name: attrs[name] for name in (STEPS, REVISIONS) if name in attrs}


def recorded_steps(attrs: Attributes) -> list[JsonObject]:
    """Return the operations, with their options, that made an array or dataset."""
    return strict_json.decoded(list(json.loads(attrs.get(STEPS, "[]"))))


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
        STEPS: strict_json.dumps([*recorded_steps(source), *steps]),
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


def ground_in_words(report: JsonObject) -> str:
    """Describe an entry of the attribute `GROUND`."""
    objects = (
        f"objects up to {report['tallest']:g} m high on {100 * report['objects']:.3g}% of the area"
    )
    pits = f", and {report['false_returns']:,} false returns" if report["false_returns"] else ""
    return (objects if report["objects"] else "no objects") + pits


def edges_in_words(report: JsonObject) -> str:
    """Describe an entry of the attribute `EDGES`."""
    (dark, _, bright), (first, _, last) = report["values"], report["thresholds"]
    found = f"a threshold for edges of {first:g} per pixel"
    found += f" at the value {dark:.4g}, and {last:g} at {bright:.4g}" if first != last else ""
    return found + (f", in the plane {report['plane']}" if report["plane"] else "")


def edge_scale_in_words(report: JsonObject) -> str:
    """Describe an entry of the attribute `EDGE_SCALES`."""
    found = "edges" if report["in_sample"] else "no edge in a sample, and traced"
    found += f" at a scale of {report['scale']:g} and a contrast of {report['contrast']:g}"
    return found + (f", in the plane {report['plane']}" if report["plane"] else "")


def seams_in_words(report: JsonObject) -> list[str]:
    """Describe an entry of the attribute `SEAMS`, with the parts that change most."""
    found = f"{report['count']} parts" if report["count"] > 1 else "one part"
    if period := report.get("period"):
        found += f", with a period of {period[0]:g} x {period[1]:g} pixels"
    found += f", in the plane {report['plane']}" if report["plane"] else ""
    found += f", of which {len(report['shifts'])} are shifted" if "shifts" in report else ""
    if "parts" not in report:
        return [f"{found}, and no steps"]
    if "gains" in report:
        found += f", and a vignette down to {report['vignette']:.0%} above {report['dark']:g}"
    kind, even = ("a gain", 1) if "gains" in report else ("an offset", 0)
    pairs = zip(report["parts"], report.get("gains") or report["offsets"], strict=True)
    largest = sorted(pairs, key=lambda each: -abs(each[1] - even))[:MOST_PARTS]
    return [found, *(f"that part {name} needs {kind} of {value:g}" for name, value in largest)]


def voids_in_words(report: JsonObject) -> str:
    """Describe the attribute `VOIDS`."""
    filled, left = report["filled"], report["left"]
    if not (missing := filled + sum(left.values())):
        return "no missing pixels"
    reasons = ", ".join(f"{count:,} {REASONS.get(why, why)}" for why, count in left.items())
    found = f"{missing:,} missing pixel{'s' * (missing > 1)}"
    return f"{found}, filled {filled:,}, and left {reasons or 'none'}"


def findings(attrs: Attributes) -> list[str]:
    """Say what the steps found, other than noise, from a result's attributes."""
    stripes = stripes_in_words(json.loads(attrs[STRIPES])) if STRIPES in attrs else []
    seams = [each for one in json.loads(attrs.get(SEAMS, "[]"))[:2] for each in seams_in_words(one)]
    backgrounds = map(background_in_words, json.loads(attrs.get(BACKGROUND, "[]")))
    ground = map(ground_in_words, json.loads(attrs.get(GROUND, "[]")))
    edges = map(edges_in_words, json.loads(attrs.get(EDGES, "[]"))[:2])
    scales = map(edge_scale_in_words, json.loads(attrs.get(EDGE_SCALES, "[]"))[:2])
    segments = [
        f"{each['regions']:,} region{'s' * (each['regions'] != 1)} in the whole image"
        for each in json.loads(attrs.get(SEGMENTS, "[]"))
    ]
    voids = [voids_in_words(json.loads(attrs[VOIDS]))] if VOIDS in attrs else []
    shifts = [
        f"the guide shifted by {each['rows']:g} rows and {each['columns']:g} columns"
        for each in json.loads(attrs.get(GUIDE_SHIFTS, "[]"))[:2]
    ]
    is_found = AXIS in attrs and any(each.get(AXIS) == "auto" for each in recorded_steps(attrs))
    axis = (
        [f"the rotation axis at pixel {float(attrs[AXIS]):g} of the detector"] if is_found else []
    )
    return [
        *seams,
        *stripes,
        *backgrounds,
        *ground,
        *segments,
        *edges,
        *scales,
        *voids,
        *shifts,
        *axis,
    ]
