"""The attribute that marks a store as a result, and says whether it is finished."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from facetflow.errors import InputError

ATTRIBUTE = "facetflow"
FORMAT = 1
NO_JOB = ""  # The job of a store that is being emptied or set up; any job may take it over.


@dataclass(frozen=True)
class ResultStatus:
    job: str  # A digest of the source and the settings.
    finished: bool = False

    def attributes(self) -> dict[str, Any]:
        # Flat values, so that xarray can write the dataset on to NetCDF.
        fields = {"format": FORMAT, **asdict(self), "finished": int(self.finished)}
        return {f"{ATTRIBUTE}_{name}": value for name, value in fields.items()}


def read(attrs: Mapping[str, Any], location: str) -> ResultStatus | None:
    """Return the stamp among a group's attributes, or None if the group is not a result."""
    version = attrs.get(f"{ATTRIBUTE}_format")
    if version is None:
        return None
    if version != FORMAT:
        raise InputError(f"{location} has result format {version}; upgrade facetflow to use it")
    return ResultStatus(attrs.get(f"{ATTRIBUTE}_job", ""), bool(attrs.get(f"{ATTRIBUTE}_finished")))
