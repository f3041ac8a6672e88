"""Pipelines and lists of angles, as editors and spreadsheets save them."""

import numpy as np
import pytest

import facetflow as ff
from facetflow.jobs.pipelines import Pipeline
from facetflow.operations.options import Series

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def angles_in(text, tmp_path, encoding="utf-8"):
    (tmp_path / "angles.csv").write_bytes(text.encode(encoding))
    return Series().check("angles", tmp_path / "angles.csv")


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_any_encoding(encoding, tmp_path):
    assert angles_in("Winkel in \u00b0\r\n0\r\n7.5\r\n", tmp_path, encoding) == (0, 7.5)
    text = '# H\u00f6he\r[[step]]\rop = "smooth"\rsigma = 2\r'
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    assert Pipeline.of(tmp_path / "a.toml").steps[0].operation.sigma == 2


@pytest.mark.parametrize(
    "text",
    [
        "-7.5,0,15",
        "-7.5, 0,\n15,\n\n",
        "sep=;\n-7,5;0;15",
        "-7,5\t0\t15",
        "-7.5;0;15",
        '"angle"\n"-7,5"\n"0"\n"15"',
        "Scan 3 of sample A\ntheta,,\n\u22127.5\u00b0,,\n0,,\n,,\n1.5E+01,,",
        "view;Angle (deg);note\n1;-7,5;first\n2;0;\n3;15;ok",
        "index  angle\n1  -7.5\n2  0\n3  15",
        "angle_deg,angle_rad\n-7.5,-0.13\n0,0\n15,0.26",
        "[-7.5  0. 15.]  # degrees",
    ],
)
def test_any_separator(text, tmp_path):
    assert angles_in(text, tmp_path) == (-7.5, 0, 15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0\n15\nthirty", "line 3 holds 'thirty'"),
        ("1O\n15\n30", "line 1 holds '1O'"),
        ("NaN\n15\n30", "line 1 holds 'NaN'"),
        ("PK\x03\x04", "spreadsheet"),
    ],
)
def test_what_is_unclear_in_a_list_is_named(text, cause, tmp_path):
    with pytest.raises(ff.InputError, match=cause):
        angles_in(text, tmp_path)


@pytest.mark.parametrize("text", ["0\n7,5\n15\n22,5", "0,0\n1,15\n2,30\n3,45"])
def test_commas_that_give_too_many_angles_are_named(text, tmp_path):
    with pytest.raises(ff.InputError, match="decimal commas or a second column"):
        ff.reconstruct(np.ones((9, 4)), angles_in(text, tmp_path))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("op = \u201csmooth\u201d", "left double quotation mark"),
        ("sigma\u00a0= 2", "no-break space"),
        ("sigma = 1,5", "decimal point"),
        ('where = "C:\\Users\\mask.tif"', "single quotes"),
    ],
)
def test_what_an_editor_has_put_into_a_pipeline_is_named(line, cause, tmp_path):
    (tmp_path / "a.toml").write_text(f"[[step]]\n{line}\n", "utf-8")
    with pytest.raises(ff.InputError, match=f"line 2.*{cause}"):
        Pipeline.of(tmp_path / "a.toml")
