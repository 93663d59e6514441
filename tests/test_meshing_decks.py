"""Abaqus and CalculiX decks: their syntax, assemblies, sets and ties, and what is left out."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from decks import (
    BAR,
    BAR_CELLS,
    BAR_NODES,
    SQUARE,
    SQUARE_NODES,
    SQUARE_ROWS,
    assembly,
    nset,
    read,
    rows,
)
from exact import close, refused, warns
from mesh_checks import euler, measures, midpoints

import dolfinx_extract as dxe
from dolfinx_extract.meshing.formats import limits

IS_BAR = {"BAR": 12, "(all)": 12, "(rim)": 16}
IS_SQUARE = {"BODY": 4, "(all)": 4, "(rim)": 8}
TWO = "*Instance, name=A, part=Bar\n*End Instance\n*Instance, name=B, part=bar\n{}\n*End Instance\n"
SURFACES = "*SURFACE, NAME=A\n1, S1\n*SURFACE, NAME=B\n2, S1\n*SURFACE, NAME=OUT\nBODY,\n"
PIN = (
    "*Instance, name=Pin-1, part=Pin\n3., 3., 0.\n*Node\n1, 0., 0., 0.\n*Nset, nset=Ref_\n1,\n"
    "*Surface, type=SEGMENTS, name=Arc_\nSTART, 1., 0.\nCIRCL, 0., -1., 0., 0.\n"
    "*Rigid Body, ref node=Ref_, analytical surface=Arc_\n*End Instance\n"
)
DECKS = {
    "abbreviations": (
        SQUARE.replace("*ELEMENT, TYPE", "*Elem, ty") + "*N SET, NS=LEFT, GEN\n1, 7, 3\n",
        IS_SQUARE | {"LEFT": 2},
    ),
    "continued keywords": (
        SQUARE + '*NSET,\n** why\n NSET="a, b",\n GENER\n1, 7, 3\n*NSET, NSET=idle,\n3, 6\n',
        IS_SQUARE | {"a, b": 2, "idle": 1},
    ),
    "gaps in a range": (BAR + f"*Nset, nset=RIM, generate\n1, {10**14}\n", IS_BAR | {"RIM": 16}),
    "idle fields": (BAR.replace("5, 4\n", "5, 4, 0, 0\n"), IS_BAR),
    "blank and Fortran's numbers": (
        BAR.replace("1, 0.0, 0.0", "1").replace("4, 0.0, 2.0", "4,, 0.2+1").replace("6.0", "6D0"),
        IS_BAR,
    ),
    "sets before their members": (
        nset("WALL", [1, 4]) + BAR_CELLS + BAR_NODES,
        IS_BAR | {"WALL": 2},
    ),
    "mixed cells": (
        BAR_NODES + "*Element, type=CPE4\n1,1,2,5,4\n*Element, type=CPE3\n2,2,3,6\n3,2,6,5\n",
        {"(all)": 12, "(rim)": 16},
    ),
    "only collapsed cells": (
        SQUARE_NODES + "*Element, type=CPE4\n1, 1, 2, 5, 1\n2, 1, 5, 4, 1\n",
        {"(all)": 1, "(rim)": 4},
    ),
    "combined and free surfaces": (
        SQUARE + SURFACES + "*SURFACE, NAME=BASE, COMBINE=UNION\nA, B\n"
        "*SURFACE, NAME=REST, COMBINE=DIFF\nOUT, BASE\n*SURFACE, NAME=C, COMB=INT\nOUT, A\n",
        IS_SQUARE | {"A": 1, "B": 1, "OUT": 8, "BASE": 2, "REST": 6, "C": 1},
    ),
    "inner sides": (SQUARE + "*SURFACE, NAME=IN\nBODY, INTERIOR\n1, SN\n", IS_SQUARE | {"IN": 4}),
    "a region of nodes": (SQUARE + nset("HALF", range(1, 7)), IS_SQUARE | {"HALF": 2}),
    "an assembly's set with no instance": (assembly(nset("WALL", [1, 4])), IS_BAR | {"WALL": 2}),
    "picked sets": (
        assembly(
            nset("_PickedSet2, internal, instance=Bar-1", [1, 4])
            + "*Elset, elset=__PickedSurf3_S2, internal, instance=Bar-1\n2,\n"
            "*Surface, type=ELEMENT, name=_PickedSurf3, internal\n__PickedSurf3_S2, S2\n"
        ),
        IS_BAR | {"_PickedSet2": 2, "_PickedSurf3": 2},
    ),
    "a name in the part and in the assembly": (
        assembly("*Elset, elset=_P, instance=Bar-1\n1, 2\n", BAR + "*Elset, elset=_P\n1\n"),
        IS_BAR | {"_P": 12, "Bar-1._P": 6},
    ),
    "two instances": (
        assembly(
            nset("ENDS", ["A.1", "A.4", "b.WALL"]), BAR + nset("WALL", [1, 4]), TWO.format("0, 5")
        ),
        {"A.BAR": 12, "B.BAR": 12, "A.WALL": 2, "B.WALL": 2, "ENDS": 4, "(all)": 24, "(rim)": 32},
    ),
}


@pytest.mark.parametrize("name", DECKS)
def test_what_a_deck_means(shared_path, name):
    text, expected = DECKS[name]
    assert measures(read(shared_path, text)) == pytest.approx(expected)


def test_includes(shared_path):
    first = SQUARE_NODES + "*ELEMENT, TYPE=CPE4, ELSET=BODY\n" + rows(SQUARE_ROWS[:2])
    text = first + "*INCLUDE,\n INPUT=Parts\\More.inp\n*NSET, NSET=A\n*INCL, INP=parts/a.inp\n7"
    found = read(
        shared_path, text, more=rows(SQUARE_ROWS[2:], 3), a="*include, input=b.inp", b="1,4"
    )
    assert measures(found) == pytest.approx(IS_SQUARE | {"A": 2})


def test_coordinate_systems(shared_path):
    text = (
        "*System\n1, 2, 0, 1, 5, 0\n*Node\n1, 0, 0\n*Node, system=C\n2, 2, 30\n"
        "*System\n1, 2\n*Node, system=C\n3, 2, 180\n*System\n*Node\n4, 0, 1\n"
        "*Element, type=CPE3\n1, 1, 2, 3\n2, 1, 3, 4\n"
    )
    data = read(shared_path, text + "".join(nset(f"p{i}", [i]) for i in range(1, 5)))
    close(list(data.points.values()), [(1, 2), (0, 2 + 3**0.5), (-1, 2), (0, 1)], 1e-14)


LEFT_OUT = {
    "R3D4": BAR + "*Node\n7, 8, 0\n8, 8, 2\n*Element, type=R3D4\n9, 3, 7, 8, 6\n",
    "S4R": BAR + "*Node\n7, 6, 0, 1\n8, 6, 2, 1\n*Element, type=S4R\n9, 3, 7, 8, 6\n",
    "SPRING1": BAR + "*Element, type=SPRING1\n3, 3\n",
    "DCOUP3D": BAR + "*Node\n7, 8., 1.\n*Element, type=DCOUP3D\n3, 7\n",
    "B21": BAR + "*Node\n7, 9., 2.\n*Element, type=B21\n3, 6, 7\n",
    "T2D2": BAR + "*Element, type=T2D2, elset=_ROD\n3, 1, 2\n*Solid Section, elset=_ROD\n",
    "SPRINGA": assembly("*Element, type=SpringA\n1, Bar-1.1, Bar-1.6\n"),
    "EQUATION": BAR + "*Equat\n2\n3, 1, 1., 6, 1, -1.\n",
    "COUPLING grip": BAR + "*Coupling, constraint name=grip, ref node=1, surface=s\n",
    "periodic .TIE t": BAR + "*Tie, name=t, cyclic symmetry\na, b\n",
    "RIGID BODY": "*Part, name=Pin\n*End Part\n" + assembly(PIN),
    "thicknesses 1, 2.5": BAR
    + "*Elset, elset=_A\n1\n*Solid Section, elset=_A\n2.5\n*Solid Section, elset=BAR\n,\n",
    "'a b' and 'ab' differ only by blanks": BAR + nset('"a b"', [1]) + nset("ab", [3]),
    "generalized elements .CPEG4": BAR.replace("CPS4", "CPEG4"),
    "shell or membrane elements .S4R. are read as a plane": BAR.replace("CPS4", "S4R"),
}


@pytest.mark.parametrize("name", LEFT_OUT)
def test_what_changes_the_body_is_named(shared_path, name):
    with warns(name):
        found = measures(read(shared_path, LEFT_OUT[name]))
    assert (found["(all)"], found["(rim)"]) == pytest.approx((12, 16))


def test_the_edges_of_a_shell_as_abaqus_and_calculix_count_them(shared_path):
    text = BAR.replace("CPS4", "S4") + "*Surface, name=a\n2, E2\n*Surface, name=c\n2, S4\n1, S1\n"
    with warns("read as a plane body"):
        data = read(shared_path, text)
    close([midpoints(data, name) for name in "ac"], [[(6, 1, 0)]] * 2, 1e-14)


def test_a_plane_problem_on_axisymmetric_elements_is_warned_of(shared_path):
    ring = dxe.grade(read(shared_path, BAR.replace("CPS4", "CAX4R")), (0, 0), layers=1)
    with warns("axisymmetric elements .CAX4R"):
        dxe.Elasticity(ring.mesh, dxe.Isotropic(1, 0.3), model="plane_strain")


def bar(data, **conditions):
    return dxe.Elasticity(data, dxe.Isotropic(600, 0), model="plane_stress", **conditions)


@pytest.mark.ranks
def test_a_node_set_is_all_that_it_spans(shared_path):
    sets = {"HELD": [1, 4, 3], "WALL": [1, 4], "PROP": [3], "LID": [4, 5, 6], "AT": [5]}
    data = read(shared_path, BAR + "".join(nset(*own) for own in sets.items()))
    loads, found = {"traction": {"LID": (0, -1)}, "force": {"AT": (1, 0)}}, []
    for held in "HELD", data.physical_groups["HELD"].tag, ("WALL", "PROP"):
        problem = bar(data, dirichlet={held: (0, 0)}, **loads)
        uh = problem.solve(2)
        close(dxe.Reaction(problem, held)(uh).value, (-1, 6), 1e-10)
        found.append(dxe.Reaction(problem, "WALL")(uh).value)
    close(found[:2], [found[2]] * 2, 1e-10)
    with warns("1 point.s., one at .6, 0., which take no load"):
        bar(data, traction={"HELD": (1, 0)})


def test_a_node_set_that_differs_from_its_namesake_is_warned_of_when_used(shared_path):
    data = read(shared_path, BAR + "*Surface, name=A\n1, S4\n" + nset("A", [1, 4, 5]))
    assert measures(data)["A_nodes"] == pytest.approx(5)
    with warns("is 'A_nodes'"):
        bar(data, dirichlet={"A": (0, 0)})


def test_a_lone_mid_side_node_is_warned_of_when_its_set_is_used(shared_path):
    nodes = rows([(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1)])
    text = f"*Node\n{nodes}*Element, type=CPS6\n1, 1, 2, 3, 4, 5, 6\n" + nset("HELD", [1, 3, 5, 6])
    data = read(shared_path, text)
    with warns("'HELD' has 1 mid-side node.*at .1, 1."):
        bar(data, dirichlet={"HELD": (0, 0)})


def test_a_fluid_beside_a_solid_is_left_out(shared_path):
    nodes = rows([(x, y, z) for z in range(3) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
    text = f"*Node\n{nodes}*Element, type=C3D8\n{rows([range(1, 9)])}"
    with warns("EC3D8R"):
        data = read(shared_path, text + f"*Element, type=EC3D8R\n{rows([range(5, 13)], 2)}")
    assert measures(data)["(all)"] == pytest.approx(1)


def test_an_edge_keeps_the_name_that_its_elements_share(shared_path):
    nodes = rows([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
    text = f"*Node\n{nodes}*Element, type=C3D8, elset=HINGE\n1, 1, 2, 3, 4, 5, 6, 7, 8\n"
    data = read(shared_path, text + nset("HINGE", [1, 5]) + nset("L", [1, 2, 3, 4, 7]))
    dims = {name: group.dim for name, group in data.physical_groups.items()}
    assert dims == {"HINGE": 1, "HINGE_1d": 1, "HINGE_3d": 3, "L": 2, "L+edges": 1}


JOINT = (
    "*Surface, name=END_A\nA.2, S2\n*Surface, name=END_B\nB.1, S4\n*Tie, name=GLUE\nEND_B, END_A\n"
)


@pytest.mark.ranks
@pytest.mark.parametrize("joint", [JOINT, JOINT.replace("B\nB.1, S4", "B, type=NODE\nB.1\nB.4")])
def test_tied_instances_carry_their_load(shared_path, joint):
    ends = nset("HOLD", ["A.1", "A.4"]) + nset("PULL", ["B.3", "B.6"])
    data = read(shared_path, assembly(ends + joint, instances=TWO.format("6.000001, 0")))
    problem = bar(data, dirichlet={"HOLD": (0, 0), "PULL": (0.02, 0)})
    close(dxe.Reaction(problem, "PULL")(problem.solve(1)).value, (2, 0), 1e-6)


def test_a_tie_leaves_a_crack_that_crosses_it_open(shared_path):
    nodes = rows([(x, y) for x in (0, 1) for y in (-1, 0, 0, 1)])
    part = f"*Node\n{nodes}*Element, type=CPE4, elset=E\n1, 1, 5, 6, 2\n2, 3, 7, 8, 4\n"
    joint = "*Surface, name=a\nA.E, S2\n*Surface, name=b\nB.E, S4\n*Tie, name=t\na, b\n"
    data = read(shared_path, assembly(joint, part, TWO.format("1, 0")))
    assert euler(data.mesh) == 2
    close(np.sort(midpoints(data, "a")[:, 1]), [-0.5, 0.5], 1e-14)


def test_nodes_beyond_those_of_the_type_are_warned_of(shared_path):
    with warns("CPS4 elements list more nodes"):
        data = read(shared_path, BAR.replace("1, 1, 2, 5, 4", "1, 1, 2, 5, 4, 3, 6"))
    assert measures(data) == pytest.approx(IS_BAR)


def test_a_set_that_may_span_a_wall_by_accident_warns(shared_path):
    data = read(shared_path, BAR + nset("FACES", range(1, 7)))
    with warns("facets with no node of their own"):
        dxe.Poisson(data, dirichlet={"FACES": 1})


def test_a_triangle_with_all_its_vertices_on_the_rim_of_a_set_warns(shared_path):
    x = [(0, 0, 0), (2, 0, 0), (1, 2, 0), (1, -1, 0), (3, 2, 0), (-1, 2, 0), (1, 1, 1)]
    cells = rows([(1, 2, 3, 7), (1, 4, 2, 7), (2, 5, 3, 7), (3, 6, 1, 7)])
    data = read(
        shared_path, f"*Node\n{rows(x)}*Element, type=C3D4\n{cells}" + nset("A", range(1, 5))
    )
    with warns("facets with no node of their own"):
        dxe.Poisson(data, dirichlet={"A": 0})


def test_a_tie_that_shuts_a_linear_edge_between_its_surfaces_warns(shared_path):
    x, cells = (
        [(i, j) for i in range(4) for j in range(2)],
        [(i, i + 2, i + 3, i + 1) for i in (1, 3, 5)],
    )
    part = f"*Node\n{rows(x)}*Element, type=CPE4\n{rows(cells)}*Elset, elset=E\n1, 3\n"
    joint = "*Surface, name=a\nA.E, S3\n*Surface, name=b\nB.E, S1\n*Tie, name=t\na, b\n"
    with warns("and so shuts them"):
        read(shared_path, assembly(joint, part, TWO.format("0, 1")))


def test_a_doubler_on_the_same_nodes_warns(shared_path):
    with warns("1 of its elements lie on the nodes of others, as near .4.5, 1."):
        read(shared_path, BAR + "*Element, type=CPS4, elset=PATCH\n3, 3, 6, 5, 2\n")


def test_a_tie_that_shuts_a_crack_of_one_quadratic_edge_warns(shared_path):
    x = [(i / 2, j / 2) for i in range(7) for j in range(3)]
    cells = [[6 * i + k for k in (1, 7, 9, 3, 4, 8, 6, 2)] for i in range(3)]
    part = f"*Node\n{rows(x)}*Element, type=CPE8\n{rows(cells)}*Elset, elset=E\n1, 3\n"
    joint = "*Surface, name=a\nA.E, S3\n*Surface, name=b\nB.E, S1\n*Tie, name=t\na, b\n"
    with warns("At .1.5, 1. two edges .* held shut"), warns("and so shuts them"):
        read(shared_path, assembly(joint, part, TWO.format("0, 1")))


REFUSED = {
    "a node hangs on the edge through .1, 1.": "*Node\n"
    + rows([(0, 0), (1, 0), (2, 0), (1, 1), (2, 1), (0, 2), (1, 2), (2, 2)])
    + "*Element, type=CPE4\n"
    + rows([(1, 2, 7, 6), (2, 3, 5, 4), (4, 5, 8, 7)]),
    "tie 'GLUE' don't match": assembly(JOINT, instances=TWO.format("6, 0.5")),
    "tie 'GLUE' has the undefined surface 'C'": assembly(
        JOINT + "C, END_A\n", instances=TWO.format("6, 0")
    ),
    "tie 'GLUE' don't match node": assembly(
        JOINT.replace("GLUE", "GLUE, position tolerance=1e-5"), instances=TWO.format("6.0005, 0")
    ),
    "which several instances have": assembly(nset("WALL", [1]), instances=TWO.format("0, 5")),
    "Beams, trusses and points make no body": BAR_NODES + "*Element, type=B21\n1, 1, 2\n",
    "quadrilateral is not convex": BAR.replace("5, 3.0, 2.0", "5, 0.5, 0.5"),
    "cells overlap": SQUARE_NODES + "*Element, type=CPE3\n1, 1, 2, 5\n2, 1, 3, 5\n",
    "crossed diagonals near .0.5, 0.5, 0.": "*Node\n"
    + rows([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (0, 0, -1)])
    + "*Element, type=C3D4\n"
    + rows([(1, 2, 3, 5), (1, 3, 4, 5), (1, 2, 4, 6), (2, 3, 4, 6)]),
    "collapsed so far that it is flat": BAR.replace("1, 1, 2, 5, 4", "1, 1, 1, 4, 4"),
    "incomplete or damaged": BAR.replace("1, 1, 2, 5, 4", "1, 1, 2, 5"),
    "holds a .PARAMETER": BAR.replace("6.0", "<length>"),
    "no .END ASSEMBLY": assembly("")[:-14],
    "sets repeat what it lists": SQUARE + "*Nset, nset=A, generate\n" + "1, 9\n" * 9,
    "instances repeat": assembly(
        "", instances="".join(f"*Instance, name={i}\n*End Instance\n" for i in range(20))
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals(shared_path, cause, monkeypatch):
    monkeypatch.setattr(limits, "_FREE", 0)
    monkeypatch.setattr(limits, "_REPEATS", 3)
    with refused(cause):
        read(shared_path, REFUSED[cause])


def test_includes_are_limited_in_depth_and_in_number(shared_path):
    for copies, depth, cause in (1, 40, "32 levels"), (10, 9, "10,000 includes"):
        files = {f"f{i}": f"*Include, input=f{i + 1}.inp\n" * copies for i in range(depth)}
        with refused(cause):
            read(shared_path, "*Include, input=parts/f0.inp", **files, **{f"f{depth}": ""})
