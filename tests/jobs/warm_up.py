"""Importing this loads what a job of `relax` needs, so that a forked process starts at once."""

import numpy as np

import facetflow as ff
import facetflow.jobs.runner

ff.relax(np.ones((9, 9), "f4"), outputs=["image", "error"])
