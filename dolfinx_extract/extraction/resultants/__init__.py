"""Fluxes and forces through the boundary, through supports and through cuts."""
