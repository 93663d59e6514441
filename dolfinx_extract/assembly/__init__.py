"""Reference cells, cell maps, quadrature, spaces, and UFL evaluated on batches of points."""
