"""Reference problems on the specimens, each with a known answer.

A and B are the slit disc and the slit square of Babuška and Miller (1982), D is Miller's Neumann
slit, F is Szabó's cracked panel, H is Sedmak's plate, and J, L and M are from Sidhu (1995). The
values are series, or were computed with converged high-order elements; they are not published.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from dolfinx.io.gmsh import MeshData
from exact import COMM, TRIANGLE, Williams, polar, square

import dolfinx_extract as dxe
from dolfinx_extract import specimens

STEEL = dxe.Isotropic(1, 0.3)


def prepared(body, layers, also=()):
    """The body, graded toward its tips and some other points."""
    if not layers:
        return body
    return dxe.grade(body, [*body.tips, *also], layers=layers)


FIRST, SECOND, RIM = 1, 2, 3


def fan(degrees, to, layers=9, n=3, cell=TRIANGLE):
    """The wedge 0 < θ < degrees, made of rhombi and put in place by `to`, with tagged sides."""
    blocks = int(np.ceil(degrees / 90 - 1e-9))
    rays = np.exp(1j * np.radians(np.linspace(0, degrees, blocks + 1)))
    nodes, cells = {}, []
    for b, i, j in np.ndindex(blocks, n, n):
        keys = [(b, i + s, j + t) for s, t in ((0, 0), (1, 0), (0, 1), (1, 1))]
        keys = [(b + 1, t, 0) if s == 0 else (b, s, t) for b, s, t in keys]
        p, q, r, s = (nodes.setdefault(key if key[1] else (0, 0, 0), len(nodes)) for key in keys)
        cells += [[p, q, s], [p, s, r]] if cell == TRIANGLE else [[p, q, r, s]]
    z = np.array([(s * rays[b] + t * rays[min(b + 1, blocks)]) / n for b, s, t in nodes])
    mine = slice(None if COMM.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell.name, 1, shape=(2,)))
    body = mesh.create_mesh(
        COMM, np.array(cells)[mine], domain, to(np.column_stack([z.real, z.imag]))[mine]
    )
    body.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(body.topology)
    ends = np.array(list(nodes))[
        body.geometry.input_global_indices[mesh.entities_to_geometry(body, 1, facets)]
    ]
    on = [
        (((ends[..., 0] == b) | (ends[..., 1] == 0)) & (ends[..., 2] == 0)).all(axis=1)
        for b in (0, blocks)
    ]
    tags = mesh.meshtags(body, 1, facets, np.select(on, [FIRST, SECOND], RIM).astype(np.int32))
    return dxe.grade(MeshData(body, None, tags, None, None, {}), to((0, 0)), layers=layers)


def slit_disc(size=0.4, layers=0, order=4, **options):
    body = prepared(specimens.slit_disc(size=size, order=order, **options), layers)
    return dxe.Poisson(body, dirichlet={"crack_upper": 0}, neumann={"circle": lambda x: x[1]})


def slit_square(size=0.5, layers=0, **options):
    body = prepared(specimens.slit_square(size=size, **options), layers)
    return dxe.Poisson(body, dirichlet={"crack_upper": 0, "outer": lambda x: x[1]})


def neumann_slit(size=0.4, layers=0, order=4, **options):
    def flux(x):
        theta = polar(x)[1]
        return 0.5 * np.cos(theta / 2) + 1.5 * np.cos(3 * theta / 2)

    body = prepared(specimens.slit_disc(size=size, order=order, **options), layers)
    return dxe.Poisson(body, neumann={"circle": flux})


def plane_strain(body, material=STEEL, **loads):
    return dxe.Elasticity(body, material, model="plane_strain", **loads)


def cracked_panel(size=0.5, layers=0, **options):
    field = Williams([(0.5, 1 / np.sqrt(2 * np.pi))])
    normals = {"left": (-1, 0), "right": (1, 0), "top": (0, 1)}
    return plane_strain(
        prepared(specimens.cracked_panel(size=size, **options), layers),
        dirichlet={"symmetry_y": (None, 0)},
        traction={side: field.traction(normal) for side, normal in normals.items()},
    )


TENSION = {"top": (0, 1), "bottom": (0, -1)}


def double_edge(size=0.35, layers=0, **options):
    return plane_strain(
        prepared(specimens.double_edge_crack(size=size, **options), layers), traction=TENSION
    )


def centre_crack(size=0.35, layers=0, **options):
    return plane_strain(
        prepared(specimens.centre_crack(size=size, **options), layers), traction=TENSION
    )


def slant_crack(size=0.6, layers=0, **options):
    return plane_strain(
        prepared(specimens.slant_edge_crack(size=size, **options), layers), traction=TENSION
    )


def shear_plate(size=2.0, layers=0, **options):
    body = specimens.shear_plate(size=size, **options)
    if layers:
        body = dxe.grade(
            prepared(body, layers), [(0, 0), (7, 0), (0, 16), (7, 16)], layers=layers // 2
        )
    return plane_strain(
        body, dxe.Isotropic(1, 0.25), dirichlet={"bottom": (0, 0)}, traction={"top": (1, 0)}
    )


def compact(size=0.4, layers=0, **options):
    body = specimens.compact_tension(size=size, **options)
    if layers:
        body = dxe.grade(prepared(body, layers), [(0, 1), (0, -1), (0, 0)], layers=2)
    return plane_strain(body, traction={"left_upper": (0, 1), "left_lower": (0, -1)})


def cook(size=12.0, layers=0, **options):
    body = specimens.cook_membrane(size=size, **options)
    return dxe.Elasticity(
        prepared(body, layers, [(0, 0), (48, 44), (48, 60), (0, 44)]),
        dxe.Isotropic(1, 1 / 3),
        model="plane_stress",
        dirichlet={"left": (0, 0)},
        traction={"right": (0, 1 / 16)},
    )


# name: (problem, k_1 … k_3)
CORNERS = {
    "A": (slit_disc, [-1.35812218, 0.97008727, 0.45270739]),
    "B": (slit_square, [-0.35376757, 0.73594659, 0.56084906]),
    "D": (neumann_slit, [1, 0, 1]),
}
# name: (problem, tip, KI and KII)
CRACKS = {
    "F": (cracked_panel, (0, 0), [1, 0]),
    "H": (double_edge, (0.5, 0), [1.670550, 0]),
    "I": (centre_crack, (0.5, 0), [1.333712 * np.sqrt(np.pi / 2), 0]),
    "J": (slant_crack, (0.7071, 0.7071), [1.838502, 0.889864]),
    "K": (shear_plate, (3.5, 8), [34.04254, 4.53694]),
    "L": (compact, (1, 0), [7.20142, 0]),
}


def bimaterial(n):
    """Kellogg's kind of corner: where four quadrants of conductivity 1, 5, 1, 5 meet."""
    lam = 4 / np.pi * np.arctan(5**-0.5)

    def u(x):
        theta = np.arctan2(x[1], x[0]) % (2 * np.pi)
        quadrant = np.minimum(theta // (np.pi / 2), 3)
        t, b = lam * (theta - (quadrant + 0.5) * np.pi / 2), 1 / np.tan(lam * np.pi / 4)
        shape = np.where(
            quadrant % 2,
            -b * np.sin(t),
            np.cos(t) * 1 / np.cos(lam * np.pi / 4) * b * np.sin(lam * np.pi / 4),
        )
        return np.hypot(x[0], x[1]) ** lam * shape * np.where(quadrant > 1, -1, 1)

    k = lambda x: np.where(x[0] * x[1] > 0, 5.0, 1.0)  # noqa: E731
    problem = dxe.Poisson(square(n, low=-1.0), conductivity=k, dirichlet={lambda x: x[0] < 2: u})
    return dxe.PointValue(problem, (0.5, 0.4)), u(np.array([0.5, 0.4])), 0
