"""`Crop`: one place of a source, before and after a pipeline."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow.kernels.noise.report import NoiseReport
from facetflow.tables import number


@dataclass(frozen=True, eq=False)
class Crop:
    """One place of a source, before and after a pipeline. Its arrays are in memory.

    Attributes
    ----------
    region : str
        Where it lies, in pixels of the source, as the option `region` takes it.
    kind : str
        Why it was chosen, such as "smooth", "rough" or "with voids".
    before : xarray.DataArray
        The source there, with all its dimensions; the leading ones have length 1.
    after : xarray.DataArray or None
        What has become of those values. None if the pipeline only derives others from them.
    result : xarray.Dataset
        The job's variables there, and `image` even if the job would not store it.
    removed : xarray.DataArray or None
        `before` less `after`, in the image's units. None also if the pipeline changes the grid.
    noise : list of dict
        What each `denoise` step found in its plane, with the keys of `facetflow_noise`.
    field : str or None
        In a plate, the path of its field, such as "A/1/0".
    channel : str or None
        The name of its channel or band, if that has one.
    findings : list of str
        What steps such as `destripe` found there.
    """

    region: str
    kind: str
    before: xr.DataArray
    after: xr.DataArray | None
    result: xr.Dataset
    removed: xr.DataArray | None
    noise: list[NoiseReport]
    field: str | None = None
    channel: str | None = None
    findings: Sequence[str] = ()

    @property
    def flags(self) -> str:
        """The options that make a command compute just this crop."""
        field = ["--variable", self.field] if self.field else []
        return shlex.join([*field, "--region", self.region])

    @property
    def title(self) -> str:
        """Its kind, and the name of its channel."""
        return f"{self.kind}, {self.channel}" if self.channel else self.kind

    @property
    def units(self) -> str:
        """Those of the source's values; empty if it names none."""
        return str(self.before.attrs.get("units") or "")

    @property
    def effect(self) -> str:
        """How much the pipeline has removed and filled, in a few words."""
        if self.removed is None:
            return ""
        removed, said = self.removed.values.astype(float), []
        if (finite := removed[np.isfinite(removed)]).any():
            peak = abs(finite).max()
            rms = peak * np.sqrt(np.mean((finite / peak) ** 2))
            units = self.units and f" {self.units}"
            said.append(f"removed {number(rms)}{units} RMS, at most {number(peak)}{units}")
        if filled := int(self.filled.sum()):
            said.append(f"filled {filled:,} of {(~np.isfinite(self.before.values)).sum():,} pixels")
        return "; ".join(said) or "unchanged"

    @property
    def filled(self) -> np.ndarray:
        """Marks the missing pixels that have got a value. It needs `removed` not to be None."""
        return ~np.isfinite(self.before.values) & np.isfinite(self.result["image"].values)
