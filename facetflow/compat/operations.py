"""The names under which operations that were written for the first release prepare."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.tiling.context import ImageContext


class EarlierMethods:
    """`prepare` and `prepare_bytes` call these, unless they are overridden."""

    def survey(self, image: xr.DataArray, context: ImageContext) -> object:
        return None

    def survey_bytes(self) -> int:
        return 0


def reads_its_image(operation: EarlierMethods) -> bool:
    """Return whether it may read pixels from `image`, as `survey` could, and not from `context`."""
    return type(operation).survey is not EarlierMethods.survey
