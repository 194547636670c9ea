"""Points, polygons and rasters, in their coordinate systems."""
