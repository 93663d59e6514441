"""The reciprocity integral, and the extractors that are built on it."""
