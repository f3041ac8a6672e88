"""Georeferencing: where pixels lie on the map, and in which units."""
