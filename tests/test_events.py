"""Progress reaches a callback, and advice a warning, wherever the work runs."""

import itertools
import threading
import warnings

import numpy as np
import pytest

import facetflow as ff
from facetflow import events
from tests.support import hills, scene, write_zarr

UNEXPLAINABLE = -np.tile(np.hanning(32)[:, None], 12)  # No image without negative values fits it.


@pytest.fixture(params=["threads", "cluster"])
def place(request):
    if request.param == "threads":
        return {"workers": 2}
    return {"scheduler": request.getfixturevalue("scheduler")}


def test_each_pass_reports_from_zero_to_its_total(place, tmp_path, capsys, no_small_groups):
    seen, source = [], write_zarr(tmp_path / "in.zarr", scene())
    ff.run(["fill"], source, tmp_path / "out.zarr", tile=16, progress=seen.append, **place)
    stages = {name: list(group) for name, group in itertools.groupby(seen, lambda p: p.stage)}
    assert list(stages) == [
        "finding voids",
        "preparing voids",
        "pass 1",
        "pass 2",
        "checking the fill",
        "computing tiles",
    ]
    for reports in stages.values():
        done = [each.done for each in reports]
        assert done == sorted(set(done))
        assert (done[0], done[-1]) == (0, reports[0].total)
    assert stages["computing tiles"][-1].total == 96 * 80
    assert len(stages["computing tiles"]) > 2
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("exception", [RuntimeError, KeyboardInterrupt])
def test_an_exception_from_the_callback_stops_the_job(exception, place, tmp_path):
    def cancel(progress):
        if progress.done:
            raise exception

    job = ["relax"], write_zarr(tmp_path / "in.zarr", scene((256, 256))), tmp_path / "out.zarr"
    with pytest.raises(exception):
        ff.run(*job, tile=8, progress=cancel, **place)
    assert len(list(job[2].glob(".facetflow/done/*/*"))) < 32 * 32 / 2


def test_advice_from_a_task_is_a_warning_at_the_callers_line(place, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", UNEXPLAINABLE)
    with pytest.warns(ff.AdviceWarning, match="unexplained") as caught:
        ff.run(["reconstruct"], source, tmp_path / "out.zarr", **place)
    assert [each.filename for each in caught if each.category is ff.AdviceWarning] == [__file__]


def test_the_command_prints_advice_as_one_line(command, tmp_path):
    said = command("decompose", write_zarr(tmp_path / "in.zarr", hills()), tmp_path / "out.zarr")
    assert "\nfacetflow: warning: No edge is strong" in said.err


@pytest.mark.parametrize(
    ("name", "image"),
    [("decompose", hills()), ("reconstruct", UNEXPLAINABLE)],
)
def test_a_plan_gives_no_advice_about_its_trial(name, image, tmp_path):
    with warnings.catch_warnings(action="error", category=ff.AdviceWarning):
        ff.plan([name], write_zarr(tmp_path / "in.zarr", image))


def test_a_redirection_holds_for_one_thread_only():
    ours, theirs = events.Advice("ours"), events.Advice("theirs")
    seen, other = [], threading.Thread(target=events.emit, args=[theirs])

    def emit_in_both():
        with events.redirect(events.Advice, seen.append):
            events.emit(ours)
            other.start()
            other.join()

    with pytest.warns(ff.AdviceWarning, match="theirs"):
        emit_in_both()
    assert seen == [ours]
