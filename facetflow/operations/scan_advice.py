"""Put into words where a scan's readings contradict its options, and what is left out of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.raster import scans
from facetflow.raster.arrays import FloatArray
from facetflow.solvers.tomography import consistency, rotation_axis
from facetflow.solvers.tomography.flat_field import MANY, look_like_counts

MOST_NAMED = 12  # Runs of columns or views.
# The axis may be off by this many pixels, as the middle of an even detector is from the default,
# and by this share of the detector, as uneven air moves the centres of mass.
AXIS_PIXELS, AXIS_SHARE = 0.8, 0.003
NAME_THE_AXES = "name the dimension of the views theta, as with the option axes=theta,y,x"
NO_ANGLES = "the scan records no angles, so they are taken to step evenly from 0 towards 180"
NO_AXIS = (
    "the readings do not show the axis, so it is taken to be at {:g}; give center, and flat if "
    "they are counts"
)
TRUNCATED = (
    "the object is wider than the slice, so the values may be offset, most of all near the rim"
)


@dataclass(frozen=True)
class Evidence:
    """A sample of a scan, and what its options say of it."""

    sinograms: Sequence[FloatArray]  # Line integrals, of the chosen views.
    chosen: np.ndarray  # The numbers of those views.
    angles: FloatArray  # Of all views.
    center: float | None  # None if it is to be found.
    has_angles: bool  # False if they are only assumed.
    has_flat: bool
    has_named_views: bool  # Or else shown by the number of the angles.
    is_nonnegative: bool

    def contradiction(self) -> str | None:
        """Name the first option that the readings contradict. One mistake fails several checks."""
        if not self.sinograms:
            return None
        mean = scans.mean_of(self.sinograms)
        if not self.has_named_views and are_projections(self.sinograms, is_counts=False):
            return (
                "each plane is taken for a sinogram with the views last, but the detector seems to "
                f"be last, as in projections; {NAME_THE_AXES}"
            )
        if not self.has_flat and look_like_counts(mean):
            return "the readings are highest at the detector's ends; if they are counts, give flat"
        views, numbers = rotation_axis.usable_views(mean, self.chosen)
        if min(views.shape) < consistency.FEWEST:
            return None
        if self.is_nonnegative and consistency.is_negative(views):
            return (
                "the readings fall below zero, which a slice without negative values leaves "
                "unexplained; set nonnegative to false, or check their sign and the flat field"
            )
        return self._on_angles(views, numbers) or self._on_axis(views, self.angles[numbers])

    def _on_angles(self, views: FloatArray, numbers: np.ndarray) -> str | None:
        count, span = len(self.angles), np.ptp(self.angles)
        has_ends = list(numbers[[0, 1, -2, -1]]) == [0, 1, count - 2, count - 1]
        if not 135 < span < 181:
            return None
        steps = count - (has_ends and consistency.ends_as_it_began(views))
        whole_turn = numbers * 360 / steps
        # The views of a round object mirror each other anyway, but its centre follows one sine.
        given, turned = (
            rotation_axis.by_centres_of_mass(views, each)
            for each in (self.angles[numbers], whole_turn)
        )
        fits_as_given = given and turned and given.margin < turned.margin
        if not fits_as_given and consistency.mirror_each_other(views, whole_turn):
            advice = f"the views seem to cover a whole turn, not half; {_give(360 / steps, count)}"
            return advice + (", or to 360 if the last is there" if steps == count else "")
        if self.has_angles or not has_ends:
            return None
        # An axis that is fitted under an assumption tends to confirm it, so both are tried.
        assumed, other = (
            rotation_axis.by_centres_of_mass(views, numbers * 180 / n) for n in (count, count - 1)
        )
        axis = self.center
        if assumed and other and assumed.margin < other.margin / 2:
            return None
        if assumed and other and other.margin < assumed.margin / 2:
            axis = other.position
        if axis is None or not consistency.ends_as_it_began(views, axis):
            return None
        advice = _give(180 / (count - 1), count)
        return f"the last view mirrors the first, so it seems to be at 180 degrees; {advice}"

    def _on_axis(self, views: FloatArray, angles: FloatArray) -> str | None:
        if self.center is None:
            return None
        found = rotation_axis.estimates(views, angles)
        surest = min(found, key=lambda each: each.margin, default=None)
        least = max(AXIS_PIXELS, AXIS_SHARE * views.shape[1])
        if not surest or abs(surest.position - self.center) <= least + surest.margin:
            return None
        return (
            f"the axis seems to be at {surest.position:.1f}, not at {self.center:g}; set center to "
            "that, or to auto"
        )


def _give(step: float, count: int) -> str:
    return f"give angles from 0 to {step * (count - 1):g} in steps of {step:g}"


def are_projections(planes: Sequence[FloatArray], is_counts: bool) -> bool | None:
    """Return whether planes are projections and not sinograms, or None if that is in doubt."""
    mean = scans.mean_of(planes) if len(planes) else np.zeros((1, 1))
    if is_counts or ((mean > MANY).any() and any(map(look_like_counts, (mean, mean.T)))):
        planes = [-np.log(np.where(each > 0, each, np.nan)) for each in planes]
    return consistency.are_projections(planes)


def is_truncated(
    sinograms: Sequence[FloatArray], angles: FloatArray, center: float, side: int
) -> bool:
    """Return whether the object leaves any slice. On a whole turn, the far end sees all of it."""
    for sinogram in sinograms:
        views, own = rotation_axis.usable_views(sinogram, angles)
        ends, last = [views, views[:, ::-1]], len(sinogram) - 1
        if rotation_axis.is_whole_turn(angles):
            ends = [ends[center > last / 2][:, : round(min(center, last - center)) + side // 2 + 1]]
        if min(ends[0].shape) >= consistency.FEWEST and any(
            consistency.is_cut_off(each, own) for each in ends
        ):
            return True
    return False


def on_defects(columns: np.ndarray, views: np.ndarray) -> list[str]:
    """Name the dead columns and dark views, given their numbers, in one message or none."""
    said = [f"the detector's dead columns ({_runs(columns)})"] if columns.size else []
    said += [f"views with the beam off or dimmed ({_runs(views)})"] if views.size else []
    return [f"{' and '.join(said)} are left out; the numbers count from 0"] if said else []


def _runs(numbers: np.ndarray) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    named = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return ", ".join(named[:MOST_NAMED]) + (", and more" if len(runs) > MOST_NAMED else "")
