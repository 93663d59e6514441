import sys
from math import pi, sqrt

import gmsh
import numpy as np
import pytest
from dolfinx.io.gmsh import MeshData
from mesh_checks import (
    all_cells,
    assert_as_on_one_rank,
    boundary,
    count,
    euler,
    inner_points,
    measures,
    members,
    midpoints,
)

import dolfinx_extract as dxe
from dolfinx_extract import specimens

S = sqrt(0.5)
RUN = 0.5 * np.tan(pi / 8)  # from a sharp weld toe to the ends of its rounding
FILLET = 39**2 / 2 + 2 * (0.5 * RUN - 0.25 * pi / 8)
JOINT = 858 * 78 + 78 * (39 + RUN + 156) + 2 * FILLET

# Name, arguments, area, some lengths, tips.
PLANE = [
    ("slit_disc", {}, pi, {"circle": 2 * pi, "crack_upper": 1}, [(0, 0)]),
    ("slit_square", {}, 4, {"outer": 8, "crack": 2, "right": 2}, [(0, 0)]),
    ("cracked_panel", {}, 2, {"crack": 1, "symmetry_y": 1, "outer": 4}, [(0, 0)]),
    ("single_edge_crack", {"length": 2.25}, 12.5, {"crack": 4.5, "top": 2.5}, [(2.25, 0)]),
    ("single_edge_crack", {"part": "half"}, 6.25, {"crack": 1, "symmetry_y": 1.5}, [(1, 0)]),
    ("single_edge_crack", {"angle": -60}, 12.5, {"crack": 2}, [(0.5, -sqrt(0.75))]),
    ("slant_edge_crack", {}, 12.5, {"crack": 2, "left": 5}, [(S, S)]),
    ("shear_plate", {}, 112, {"crack": 7, "bottom": 7}, [(3.5, 8)]),
    ("double_edge_crack", {}, 4, {"crack": 2}, [(-0.5, 0), (0.5, 0)]),
    ("double_edge_crack", {"part": "quarter"}, 1, {"crack": 0.5, "symmetry_x": 1}, [(0.5, 0)]),
    ("centre_crack", {"part": "half"}, 2, {"crack": 1, "symmetry_y": 1}, [(-0.5, 0), (0.5, 0)]),
    ("centre_crack", {"angle": 45}, 4, {"crack": 2}, [(-S / 2, -S / 2), (S / 2, S / 2)]),
    ("compact_tension", {}, 4, {"left_upper": 1, "left_lower": 1, "crack": 2}, [(1, 0)]),
    ("standard_compact", {}, 1.5 - pi / 32, {"crack": 1.5, "pin_upper": pi / 4}, [(0.5, 0)]),
    ("three_point_bend", {}, 4.5, {"load": 0.1, "support_left": 0.1, "top": 4.5}, [(0, 0.5)]),
    ("l_shape", {}, 3, {"notch": 2, "notch_upper": 1, "outer": 6}, [(0, 0)]),
    ("v_notch", {}, 7, {"notch_lower": sqrt(2), "left": 2}, [(1, 0)]),
    ("v_notch", {"angle": 0.01}, 8 - np.tan(np.radians(0.005)), {"right": 4}, [(1, 0)]),
    ("strip_with_hole", {}, 16 - pi / 4, {"hole": pi}, []),
    ("strip_with_hole", {"part": "quarter"}, 4 - pi / 16, {"symmetry_x": 3.5}, []),
    ("cook_membrane", {}, 1440, {"left": 44, "right": 16}, []),
    ("thick_cylinder", {}, 3 * pi / 8, {"inner": pi / 4, "outer": pi / 2, "end": 1}, []),
    ("thick_cylinder", {"angle": 360}, 3 * pi, {"(rim)": 6 * pi}, []),
    ("t_plate", {}, JOINT, {"toe_arc": pi / 8, "load": 78, "support_left": 7.8}, []),
    ("t_plate", {"part": "half", "crack_depth": 5}, JOINT / 2, {"crack": 10}, [(78 + RUN, -5)]),
    ("t_plate", {"profile": "concave"}, 1053 * 78 + 39**2 * (2 - pi / 2), {"weld": 39 * pi}, []),
    ("t_plate", {"toe_radius": 0}, 1053 * 78 + 39**2, {"weld": 78 * sqrt(2)}, [(78, 0)]),
]
# Name, arguments, volume, crack area, front length, Euler characteristic.
SOLID = [
    ("penny_crack", {}, 8000, 2 * pi, 2 * pi, 2),
    ("penny_crack", {"part": "eighth"}, 1000, pi / 4, pi / 2, 1),
    ("elliptical_crack", {"a": 0.5, "width": 4, "part": "half"}, 32, pi / 2, 4.84422411, 1),
    ("surface_crack", {}, 500, pi, pi, 1),
    ("surface_crack", {"thickness": 1.25, "part": "quarter"}, 31.25, pi / 4, pi / 2, 1),
    ("through_crack", {}, 4, 2, 1, 1),
    ("through_crack", {"part": "quarter"}, 1, 0.5, 0.5, 1),
    ("through_crack", {"kind": "double_edge"}, 4, 2, 2, 1),
    ("through_crack", {"kind": "centre"}, 4, 2, 2, 0),
    ("through_crack", {"kind": "centre", "part": "eighth"}, 0.5, 0.25, 0.5, 1),
]


def assert_boundary_is_named(data):
    named = np.unique(data.facet_tags.indices)
    dim = data.mesh.topology.dim - 1
    assert count(data.mesh, dim, named) == count(data.mesh, dim, boundary(data.mesh))


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(("name", "options", "area", "lengths", "tips"), PLANE)
def test_plane_specimens(shape, name, options, area, lengths, tips):
    data = getattr(specimens, name)(**options, cell_type=shape, order=5)
    assert isinstance(data, MeshData) and data.mesh.topology.cell_name() == shape
    found = measures(data)
    expected = lengths | {"body": area}
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-8)
    assert data.tips == pytest.approx(np.reshape(tips, (-1, 2)), abs=1e-13)
    for point in [*data.tips, *data.points.values()]:
        assert (all_cells(data.mesh) == point).all(axis=2).any()
    assert_boundary_is_named(data)


@pytest.mark.parametrize(("name", "options", "volume", "area", "front", "characteristic"), SOLID)
def test_solid_specimens(name, options, volume, area, front, characteristic):
    data = getattr(specimens, name)(**options, growth=0.8)
    found = measures(data)
    expected = {"body": volume, "crack": area, "front": front}
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-6)
    assert euler(data.mesh) == characteristic
    assert_boundary_is_named(data)
    assert len(data.tips) >= count(data.mesh, *members(data, "front"))
    upper = "crack" if "part" in options else "crack_upper"
    assert (inner_points(data, upper)[:, 1] > 0).all()
    for axis, letter in enumerate("xyz"):
        if f"symmetry_{letter}" in data.physical_groups:
            assert np.abs(midpoints(data, f"symmetry_{letter}")[:, axis]).max() < 1e-12


def test_the_cases_cover_every_specimen():
    assert {case[0] for case in PLANE + SOLID} == set(specimens.__all__)


def test_sizes_are_followed():
    for size in 0.2, 0.1:
        data = specimens.slit_square(size=size)
        assert count(data.mesh, *members(data, "top")) == round(2 / size)
        data = specimens.through_crack(front_size=size, part="half")
        assert count(data.mesh, *members(data, "front")) == pytest.approx(1 / size, abs=1)


@pytest.mark.ranks
def test_one_cell_of_high_order_is_the_sector():
    data = specimens.thick_cylinder(size=2, cell_type="quadrilateral", order=10)
    assert count(data.mesh, 2) == 1
    assert measures(data)["body"] == pytest.approx(3 * pi / 8, rel=1e-12)


@pytest.mark.parametrize("unit", [1e-6, 25.4, 1e6])
def test_the_unit_of_length_changes_no_cell(unit):
    for make, lengths in [
        (specimens.slant_edge_crack, (2.5, 5, 1)),
        (specimens.strip_with_hole, (2, 8, 1)),
        (lambda *sizes: specimens.surface_crack(*sizes, part="quarter"), (1, 2, 3, 9, 9)),
    ]:
        plain, scaled = make(*lengths), make(*np.multiply(unit, lengths))
        assert np.abs(all_cells(scaled.mesh) / unit - all_cells(plain.mesh)).max() < 1e-11


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["slit_disc", "three_point_bend", "through_crack"])
def test_the_number_of_ranks_changes_no_cell(name):
    assert_as_on_one_rank(lambda comm: getattr(specimens, name)(comm=comm))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("slit_disc", {"radius": -1}, "radius must be a positive number"),
        ("slit_square", {"size": 0}, "size must be"),
        ("slit_square", {"size": 1e-5}, "over 5e.07 cells"),
        ("slit_square", {"cell_type": "hexahedron"}, "cell_type must be"),
        ("slit_square", {"order": 0}, "order must be"),
        ("single_edge_crack", {"length": 2.5}, "less than the width"),
        ("single_edge_crack", {"angle": 80, "length": 2.6}, "half the height"),
        ("single_edge_crack", {"angle": 90}, "between -90 and 90"),
        ("slant_edge_crack", {"part": "half"}, "no line of symmetry"),
        ("double_edge_crack", {"length": 1}, "half the width"),
        ("centre_crack", {"half_length": np.nan}, "half_length must be"),
        ("compact_tension", {"part": "quarter"}, "part must be"),
        ("three_point_bend", {"pad": 0.6}, "overhang"),
        ("v_notch", {"angle": 170}, "mouth"),
        ("strip_with_hole", {"diameter": 2}, "less than the width"),
        ("thick_cylinder", {"inner": 3}, "less than outer"),
        ("penny_crack", {"width": 2}, "half the width"),
        ("penny_crack", {"front_size": 1e-7}, "Raise them"),
        ("surface_crack", {"depth": 5}, "thickness"),
        ("surface_crack", {"part": "eighth"}, "part must be"),
        ("through_crack", {"kind": "corner"}, "kind must be"),
        ("t_plate", {"crack_depth": 78}, "thickness"),
        ("t_plate", {"toe_radius": 70}, "room"),
        ("t_plate", {"span": 150}, "support"),
        ("t_plate", {"profile": "concave", "toe_radius": 1}, "leave out toe_radius"),
    ],
)
def test_impossible_specimens_are_refused(name, options, message):
    with pytest.raises(dxe.ExtractionError, match=message):
        getattr(specimens, name)(**options)


@pytest.mark.serial
@pytest.mark.parametrize("model", ["", "mine"])
def test_a_gmsh_session_of_the_user_is_left_as_it_was(model):
    expected = all_cells(specimens.slit_square().mesh)
    assert not gmsh.isInitialized()

    def session(interruption):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            options = {"General.Terminal": 0, "Mesh.RecombineAll": 1, "Mesh.ElementOrder": 2}
            for name, value in options.items():
                gmsh.option.setNumber(name, value)
            if model:
                gmsh.model.add(model)
            gmsh.model.occ.addRectangle(0, 0, 0, 30, 10)
            gmsh.model.occ.synchronize()
            interruption()
            gmsh.model.mesh.generate(2)
            nodes = gmsh.model.mesh.getNodes()[1].tolist()
            return gmsh.model.list(), gmsh.model.getCurrent(), nodes
        finally:
            gmsh.finalize()

    def interruption():
        assert np.array_equal(all_cells(specimens.slit_square().mesh), expected)
        specimens.through_crack(part="quarter")

    assert session(interruption) == session(lambda: None)


@pytest.mark.serial
def test_without_gmsh_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(dxe.ExtractionError, match="pip install gmsh"):
        specimens.slit_square()
