"""Plans, previews and results in a notebook, where text from a file must stay text."""

import base64
import doctest
import io
import json
from html.parser import HTMLParser

import dask
import numpy as np
import pytest
import xarray as xr
from PIL import Image

import facetflow as ff
from facetflow.accessor import Accessor
from facetflow.io.store.damage import Damage
from tests import servers
from tests.support import scene, write_tiff

HOSTILE = "<script>a</script>\"'><img src=x onerror=b>$x$ \\(y\\) &amp;"
SIGNED = "https://user:secret@example.invalid/a.tif?signature=secret"
TAGS = {"div", "table", "tr", "th", "td", "span", "img"}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


def safe_text(report):
    """Assert that a report's HTML has only our own markup, and return its text."""
    page = Page(html := report._repr_html_())
    for tag, attributes in page.elements:
        assert tag in TAGS
        assert set(attributes) <= {"style", "class", "alt", "src"}
        assert attributes.get("src", "data:image/png;").startswith("data:image/png;")
    # MathJax pairs delimiters only inside one run of text.
    assert all(len(text) == 1 for text in page.texts if set(text) & set("$\\"))
    assert "secret" not in html + str(report)
    assert "\x1b" not in html + str(report)
    return "".join(page.texts)


@pytest.fixture
def hostile_source(tmp_path):
    attrs = {"units": HOSTILE, "long_name": f"{HOSTILE}\x1b[2J {SIGNED}"}
    image = xr.DataArray(
        scene((2, 40, 48)), {"c": np.array([HOSTILE, "b\n"], object)}, ("c", "y", "x"), attrs=attrs
    )
    image.to_dataset(name="image").to_zarr(path := tmp_path / "<b>$a$.zarr", consolidated=False)
    return path


def test_hostile_names_stay_text(hostile_source, tmp_path):
    steps = [{"op": "denoise", "effort": "fast", "outputs": ["image", "change"]}]
    result = ff.run(steps, hostile_source, target := tmp_path / "<i>$b$.zarr", progress=False)
    for each in (result, ff.open(target), ff.smooth(ff.open(hostile_source), outputs=["dx"])):
        assert HOSTILE in safe_text(each.ff.summary())
        for tag, attributes in Page(each._repr_html_()).elements:  # xarray's own.
            assert tag not in {"script", "img", "b", "i"}
            assert "onerror" not in attributes
    text = safe_text(ff.preview(steps, hostile_source))
    assert HOSTILE in text
    assert "<b>$a$.zarr" in text
    assert "<i>$b$.zarr is intact" in safe_text(ff.verify(target))


def test_a_summary_says_what_a_result_holds_and_computes_nothing(tmp_path):
    source = write_tiff(tmp_path / "a.tif", scene())
    steps = [{"op": "denoise", "strength": 1.5}, {"op": "terrain", "outputs": ["hillshade"]}]
    results = [ff.run(steps, source, tmp_path / n, progress=False) for n in ("b.zarr", "b.tif")]
    results += [ff.open(tmp_path / name, "hillshade") for name in ("b.zarr", "b.tif")]
    lazy = ff.denoise(ff.open(source), strength=1.5)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        summaries = [each.ff.summary() for each in results]
        assert "noise    level" in str(lazy.ff.summary())
    for summary in summaries:
        for text in (str(summary), safe_text(summary)):
            for part in (
                "brightness under the sun",
                "float32",
                "96 (y) x 80 (x)",
                "EPSG:32633 (WGS 84 / UTM zone 33N)",
                "2 x 2 m",
                "x 500000 to 500160, y 4999808 to 5000000",
                "1. denoise(strength=1.5)",
                "2. terrain(outputs=[hillshade])",
                f"facetflow {ff.__version__}",
            ):
                assert part in text
    assert all("noise    level" in str(summary) for summary in summaries)


@pytest.mark.parametrize(
    "stored",
    [
        "{",
        "[" * 5000,
        "null",
        '{"op": 1}',
        '[1, null, [], {"op": []}, {"op": "denoise", "strength": {"a": [1]}}]',
        json.dumps([{"op": HOSTILE, HOSTILE: SIGNED, "a": [SIGNED], "b": {"c": SIGNED}}]),
        json.dumps([{"levels": ["a"], "values": [1], "law": [], "plane": HOSTILE}]),
        json.dumps([{"op": "relax"}] * 200),
        [{"op": "relax", "window": np.arange(3)}],
        np.arange(3),
        b"\xff",
        7,
    ],
    ids=range(12),
)
def test_malformed_attributes_do_not_stop_a_summary(stored):
    names = [f"facetflow_{each}" for each in ("steps", "noise", "version", "region")]
    attrs = dict.fromkeys([*names, "units", "long_name"], stored)
    mapping = xr.Variable((), 0, {"crs_wkt": stored, "GeoTransform": stored})
    for own in ("crs", stored):
        image = xr.DataArray(np.eye(3), {"crs": mapping}, ("y", "x"), HOSTILE)
        image.attrs = attrs | {"grid_mapping": own}
        for each in (image, image.to_dataset()):
            assert HOSTILE in safe_text(each.ff.summary())


@pytest.mark.parametrize("other", [xr.Dataset(), xr.DataArray(1.0), xr.DataArray([1, 2])])
def test_a_summary_of_what_is_no_image(other):
    assert "none recorded" in safe_text(other.ff.summary())


def test_a_servers_credentials_never_show(tmp_path):
    ff.run("relax", write_tiff(tmp_path / "a.tif", scene()), tmp_path / "b.tif", progress=False)
    with servers.serve(servers.website, tmp_path, 10**9) as host:
        secret = servers.PASSWORD
        for url in (f"http://me:{secret}@{host}/b.tif", f"http://{host}/b.tif?signature={secret}"):
            tried = ff.preview([{"op": "relax", "where": url}], url)
            summaries = ff.open(url).ff.summary(), tried.crops[0].result.ff.summary()
            for each in (tried, *summaries, ff.verify(url), tried.crops[0].result):
                assert secret not in f"{each} {each!r} {each._repr_html_()}"
            assert f"relax(where=http://{host}/b.tif)" in safe_text(tried)


def test_damage_is_listed_up_to_a_limit():
    found = ff.Verification(SIGNED, True, [Damage(HOSTILE, "added")] * 500)
    html = found._repr_html_()
    assert "secret" not in html
    assert "".join(Page(html).texts).count(HOSTILE) == 49
    assert "and 451 more" in html


def test_each_report_has_both_forms(tmp_path):
    source = write_tiff(tmp_path / "a.tif", scene())
    result = ff.run("denoise", source, tmp_path / "b.zarr", progress=False)
    plan, tried = ff.plan("denoise", source), ff.preview("denoise", source)
    for report in (plan, tried, ff.verify(tmp_path / "b.zarr"), result.ff.summary()):
        printer = io.StringIO()
        printer.text = printer.write
        report._repr_pretty_(printer, False)
        assert printer.getvalue() == str(report)
        text = safe_text(report)
        assert all(word in text for word in str(report).split())
    (picture,) = (each["src"] for tag, each in Page(tried._repr_html_()).elements if tag == "img")
    assert Image.open(io.BytesIO(base64.b64decode(picture.partition(",")[2]))).width > 500


@pytest.mark.parametrize(
    "item", [ff.preview, ff.Preview, ff.plan, ff.Plan, ff.Verification, Accessor]
)
def test_the_examples_run(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(item, globs={"ff": ff, "np": np}):
        runner.run(example)
    assert runner.tries
    assert not runner.failures
