"""Stress intensity factors along the fronts of cracks in solids."""
