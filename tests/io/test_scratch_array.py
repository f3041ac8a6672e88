import shutil

import numpy as np
import pytest

from facetflow.errors import JobError
from facetflow.io.store.scratch import StoredScratch
from tests.support import same

WHOLE = np.s_[0:10, 0:13]


@pytest.fixture
def array():
    return StoredScratch.temporary().array("a", (10, 13), "f4", (4, 4), np.nan)


def test_boxes_that_cut_chunks(array):
    expected, random = np.full((10, 13), np.nan, "f4"), np.random.default_rng(0)
    for box in (np.s_[1:7, 2:11], np.s_[4:10, 8:13], np.s_[0:4, 0:4]):
        array[box] = expected[box] = random.random(expected[box].shape, "f4")
        same(array[WHOLE], expected)


def test_a_chunk_that_is_misplaced_or_lost_is_not_read(array):
    array[WHOLE] = np.eye(10, 13, dtype="f4")
    array.require([WHOLE])
    shutil.copy(array.location.path / "c/0/0", array.location.path / "c/0/1")
    with pytest.raises(JobError, match="damaged"):
        array[WHOLE]
    (array.location.path / "c/0/1").unlink()
    with pytest.raises(JobError, match="gone"):
        array[WHOLE]
