"""Poisson and elasticity problems: their data, materials, conditions and PETSc solvers."""
