"""Error bars, extrapolation, p-extension and convergence to a tolerance."""
