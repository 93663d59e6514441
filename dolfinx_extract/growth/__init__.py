"""Cracks that grow along paths of their own, and weight functions."""
