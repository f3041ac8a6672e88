"""The physical derivatives, which both `smooth` and `robust` offer as outputs."""

from facetflow.operations.declaration import Output

DERIVATIVES = {
    "dx": Output("derivative along map x", "{value}/({length})"),
    "dy": Output("derivative along map y", "{value}/({length})"),
    "dxx": Output("second derivative along map x", "{value}/({length})^2"),
    "dxy": Output("mixed second derivative", "{value}/({length})^2"),
    "dyy": Output("second derivative along map y", "{value}/({length})^2"),
}
