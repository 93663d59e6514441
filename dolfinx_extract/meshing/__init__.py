"""Reading meshes, opening cracks in them, and grading them."""
