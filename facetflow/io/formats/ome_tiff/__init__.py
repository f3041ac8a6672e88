"""Write results as pyramidal OME-TIFF, and read them back with what OME has no place for."""
