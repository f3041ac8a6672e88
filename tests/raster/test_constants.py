"""The sizes of units are SciPy's to the last bit, since results depend on them."""

from scipy import constants as reference

from facetflow.raster import constants


def test_sizes_are_those_of_scipy():
    sizes = {name.lower(): v for name, v in vars(constants).items() if isinstance(v, float)}
    sizes |= {name: factor for name, (_, factor) in constants.PREFIXES.items()}
    assert {"parsec", "kilo"} < sizes.keys()
    assert sizes == {name: getattr(reference, name) for name in sizes}
