"""Coefficients, stress intensity factors and J at the corners of plane bodies."""
