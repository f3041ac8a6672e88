"""What every layer knows about a raster: boxes, dimensions, missing values and the map grid."""
