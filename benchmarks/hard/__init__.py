"""Random hard problems with exact answers. They share no formula with the library."""
