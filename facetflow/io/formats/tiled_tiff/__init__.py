"""Write tiled, pyramidal TIFF files in parallel, whatever their metadata.

Workers encode the tiles of all levels into temporary files (`encoding`). One process then copies
those behind a header (`assembly`, `directories`).
"""
