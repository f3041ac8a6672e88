"""Estimate a plane's noise model from a stack of its patches."""

from dataclasses import replace

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.curve_fitting import CONSTANT, PHOTONS
from facetflow.kernels.noise.measurement import measure_noise
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.noise.outliers import LEAST_PHOTON_RATE, count_spikes, lone_photon_curve
from facetflow.kernels.noise.patterns import find_patterns
from facetflow.kernels.noise.plateaus import find_plateaus
from facetflow.kernels.noise.sample import FAR_OUT, Sample

NAMED_LAWS = {"photons": PHOTONS, "white": CONSTANT}
TERRACED = 2.0  # Noise of more than so many steps of rounding leaves no terraces.


def estimate(
    patches: Plane, told: float | str | None = None, quieter: Plane | None = None
) -> NoiseModel:
    """Describe the noise in a stack of square patches, with NaN for missing.

    The user may have `told` the standard deviation of white noise, or one of the `NAMED_LAWS`. If
    there are `quieter` patches, with the same noise and less signal, it is measured on those.
    """
    sample = Sample.of(patches)
    scaled = sample.scaled()
    if isinstance(told, float):
        return _with_given_level(sample, scaled, told)
    measured = (
        scaled if quieter is None else np.where(np.isnan(scaled), np.nan, sample.scaled(quieter))
    )
    law = NAMED_LAWS[told] if told else None
    model = measure_noise(measured, sample.least_level / sample.unit, law, is_white=bool(law))
    lowest, highest, _ = model.variation or (1, 1, 0)
    spikes = count_spikes(scaled, model.level.times(highest))
    may_be_photons = law != CONSTANT and not model.variation and spikes.rate > LEAST_PHOTON_RATE / 3
    if may_be_photons and (curve := lone_photon_curve(scaled, model.level)):
        model, spikes = NoiseModel(curve), count_spikes(scaled, curve)
    model = _in_image_units(replace(model, spikes=spikes), sample)

    low, step, patterns = sample.values[0], sample.step, find_patterns(sample.scaled(patches))
    if "colour mosaic" in patterns and not told:
        return replace(model, spikes=None, findings=patterns, is_filtered=False)
    has_terraces = bool(step and lowest * model.level.at(low) < TERRACED * step.at(low))
    if "no noise" in model.findings and not (told or has_terraces):
        return replace(model, is_filtered=False)
    doubts = [each for each in model.findings if each != "no noise"]
    return replace(model, has_terraces=has_terraces, findings=patterns or tuple(doubts))


def estimate_with_levels(patches: Plane, given_levels: Plane) -> NoiseModel:
    """Describe white noise whose standard deviation is known at each pixel of the sample.

    The model has the median of those levels. Its spikes are counted against each patch's own level.
    """
    usable = np.where(np.isfinite(patches) & (given_levels > 0), given_levels, np.nan)
    if np.isnan(usable).all():  # Any level can serve as the reference; it only scales the others.
        typical = estimate(patches).typical_level
        return replace(estimate(patches, typical), reference_level=typical)
    typical, sample = float(np.nanmedian(usable)), Sample.of(patches)
    multiples = [
        np.nanquantile(patch, 0.9) / typical if np.isfinite(patch).any() else 1 for patch in usable
    ]
    evened = sample.scaled() / np.array(multiples, patches.dtype)[:, None, None]
    model = _with_given_level(sample, evened.clip(-FAR_OUT, FAR_OUT), typical)
    return replace(model, reference_level=typical)


def _with_given_level(sample: Sample, scaled: Plane, level: float) -> NoiseModel:
    curve = Curve(min(max(level, sample.precision) / sample.unit, FAR_OUT))
    model = NoiseModel(curve, spikes=count_spikes(scaled, curve), findings=find_patterns(scaled))
    return replace(_in_image_units(model, sample), level=Curve(max(level, sample.precision)))


def _in_image_units(model: NoiseModel, sample: Sample) -> NoiseModel:
    level = model.level.unscaled(sample.values[1], sample.unit)
    model = replace(model, level=level, values=sample.values, step=sample.step)
    return replace(model, plateaus=find_plateaus(sample.stored, model))
