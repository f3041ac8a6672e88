"""The comparison with peers runs on a folder of the user's own scenes."""

import numpy as np
import pytest

from facetflow.raster import phantoms

pytest.importorskip("cv2", reason="the comparison needs the bench extra")


def test_a_folder_of_scenes(tmp_path, capsys):
    from benchmarks.quality.__main__ import main

    truth = phantoms.workpieces()[:64, :64]
    (tmp_path / "range").mkdir()
    np.savez(
        tmp_path / "range/parts.npz",
        noisy=np.random.default_rng(0).normal(truth, 3),
        reference=truth,
    )
    main([str(tmp_path), "--suite", "measured"])
    label, everything, held_out, _ = capsys.readouterr().out.splitlines()[-1].split()
    assert (label, everything) == ("all", held_out)
    assert 0.2 < float(everything) < 1
    with pytest.raises(SystemExit):
        main([str(tmp_path / "range")])
