"""The corners' eigenfunctions as further basis functions."""
