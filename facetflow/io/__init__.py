"""Readers and writers, one per format. Packing, missing values and the CRS end here."""
