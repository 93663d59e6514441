"""Closed forms: constitutive laws, fundamental solutions, wedge eigenfunctions. No mesh, no MPI.

Arrays keep the points in their last two axes. Before those, a field has the axis (component), and
a gradient or a flux has (component, direction); any axes further left count several fields.
"""
