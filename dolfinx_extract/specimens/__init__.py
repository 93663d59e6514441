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
    standard_compact,
    three_point_bend,
)
from .solid import elliptical_crack, penny_crack, surface_crack, through_crack
from .uncracked import cook_membrane, l_shape, strip_with_hole, thick_cylinder, v_notch
from .weld import t_plate

__all__ = [
    "centre_crack",
    "compact_tension",
    "cook_membrane",
    "cracked_panel",
    "double_edge_crack",
    "elliptical_crack",
    "l_shape",
    "penny_crack",
    "shear_plate",
    "single_edge_crack",
    "slant_edge_crack",
    "slit_disc",
    "slit_square",
    "standard_compact",
    "strip_with_hole",
    "surface_crack",
    "t_plate",
    "thick_cylinder",
    "three_point_bend",
    "through_crack",
    "v_notch",
]
