"""Write tiled, pyramidal BigTIFF files in parallel, whatever their metadata.

Workers encode the tiles of each level into temporary files (`encoding`). One process then copies
those behind a header (`assembly`, `directories`), which also lists their checksums (`index`).
"""
