"""Ready-made meshes of test pieces, with named boundaries.

Each function returns a `MeshData` whose cracks are open, and whose `tips` and `points` give the
tips and the named points. Plane specimens are not graded: pass them to `grade`. Angles are in
degrees. A specimen is the same mesh on any number of ranks.
"""

from .cracked import (
    centre_crack,
    compact_tension,
    cracked_panel,
    double_edge_crack,
    shear_plate,
    single_edge_crack,
    slant_edge_crack,
    slit_disc,
    slit_square,
    three_point_bend,
)
from .uncracked import cook_membrane, l_shape, strip_with_hole, thick_cylinder, v_notch

__all__ = [
    "centre_crack",
    "compact_tension",
    "cook_membrane",
    "cracked_panel",
    "double_edge_crack",
    "l_shape",
    "shear_plate",
    "single_edge_crack",
    "slant_edge_crack",
    "slit_disc",
    "slit_square",
    "strip_with_hole",
    "thick_cylinder",
    "three_point_bend",
    "v_notch",
]
