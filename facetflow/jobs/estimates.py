"""What the steps of a job have found, in words."""

import json

from facetflow.kernels.noise.report import as_sentence
from facetflow.raster import provenance
from facetflow.raster.arrays import Attributes

MOST_PLANES = 4  # Whose noise is described.


def in_words(attrs: Attributes) -> list[str]:
    """Take the attributes of a result."""
    reports = json.loads(attrs.get(provenance.NOISE, "[]"))
    noise = [f"noise: {as_sentence(each)}" for each in reports[:MOST_PLANES]]
    more = [f"noise: {len(reports) - MOST_PLANES} more planes"] * (len(reports) > MOST_PLANES)
    return [*provenance.findings(attrs), *noise, *more]
