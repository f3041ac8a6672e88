"""The papers that the operations come from, as their help cites them."""

FACET_MODEL = (
    "R. M. Haralick and L. Watson (1981). A facet model for image data. Computer Graphics and "
    "Image Processing 15, 113-129."
)
ROBUST_FACETS = (
    "Y. Mainguy, J. B. Birch and L. T. Watson (1991). A robust variable order facet model for "
    "image data. Technical report 91-33, Computer Science, Virginia Tech."
)
MINIMAL_CURVATURE = (
    "I. Weiss (1989). Image smoothing and differentiation with minimal-curvature filters. "
    "Technical report CAR-TR-470, University of Maryland."
)
THREE_COMPONENTS = (
    "X. Ran and N. Farvardin (1992). A perceptually motivated three-component image model. "
    "Technical report, Systems Research Center, University of Maryland."
)
SUPERIORIZATION = (
    "R. Davidi, R. M. Haralick and G. T. Herman (2010). Derivative-free superiorization using "
    "the facet model. Slides of a seminar on image processing and computer vision."
)
