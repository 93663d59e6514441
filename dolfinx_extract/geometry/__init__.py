"""Questions to a distributed mesh: where a point is, what corner is here, how wide q may be."""
