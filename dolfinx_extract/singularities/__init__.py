"""A tip or a front, with its law and its clearance."""
