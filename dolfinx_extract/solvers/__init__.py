"""The discrete equations and their PETSc solvers."""
