"""What the tests of `denoise` share."""

import json

import numpy as np
import pytest

import facetflow as ff

both_efforts = pytest.mark.parametrize("effort", ["best", "fast"])


def clean(image, **settings):
    return ff.denoise(image.astype("f4"), **settings)["image"].values


def found(image, **settings):
    return json.loads(ff.denoise(image.astype("f4"), **settings).attrs["facetflow_noise"])[0]


def rms(error):
    return np.sqrt(np.nanmean(np.square(error, dtype=float)))
