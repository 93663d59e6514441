"""Closed forms in UFL: constitutive laws, fundamental solutions, wedge fields. No mesh, no MPI.

Arrays of their values are laid out as `assembly.kernels` describes.
"""
