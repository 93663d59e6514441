"""Draw the manual's pictures into docs/images, on one rank.

python docs/make_figures.py                # all of them
python docs/make_figures.py corner front   # only these
"""

import io
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from matplotlib import rcParams
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Circle, Polygon, Rectangle
from PIL import Image

import dolfinx_extract as dxe

DOCS = Path(__file__).parent
INK, GREY, BODY, BLUE, RED, GREEN = "#1c2733", "#aab3bc", "#eef2f6", "#1f6fb4", "#c8372d", "#23854a"
COLOURS = BLUE, GREEN, "#c77700", "#7b4fb0", "#0d8b94", "#8a5a44", "#c2418f", "#5c6670"
rcParams.update({"font.size": 10, "axes.titlesize": 10, "mathtext.fontset": "cm"})


def save(figure, name):
    """Write a PNG of few colours, which is a third of the size."""
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=120, bbox_inches="tight")
    picture = Image.open(buffer).convert("RGB").quantize(200, Image.Quantize.MEDIANCUT)
    picture.save(DOCS / f"images/{name}.png", optimize=True)


def sketches(size, titles, columns=None):
    """A figure of panels with equal scales and no axes."""
    figure, columns = Figure(figsize=size, layout="constrained"), columns or len(titles)
    rows = -(-len(titles) // columns)
    panels = [figure.add_subplot(rows, columns, i + 1, title=own) for i, own in enumerate(titles)]
    for axes in panels:
        axes.set_aspect("equal")
        axes.set_axis_off()
    return figure, panels


def arrow(axes, start, end, colour=INK):
    style = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=style, annotation_clip=False)


def label(axes, place, text, colour=INK, size=10, **style):
    axes.text(*place, text, color=colour, size=size, **{"ha": "center", "va": "center"} | style)


def axis(axes, start, step, name, colour=BLUE):
    start, step = np.array(start, float), np.array(step, float)
    arrow(axes, start, start + step, colour)
    label(axes, start + step * (1 + 0.14 / np.linalg.norm(step)), name, colour, 14)


def polar(radius, degrees):
    return radius * np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], axis=-1)


def corners_of(domain, dim, entities=None):
    """(entity, vertex, coordinate) for some simplices, or for all."""
    domain.topology.create_connectivity(dim, domain.topology.dim)
    domain.topology.create_connectivity(domain.topology.dim, dim)
    if entities is None:
        entities = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    nodes = mesh.entities_to_geometry(domain, dim, entities)[:, : dim + 1]
    return domain.geometry.x[nodes][..., : domain.geometry.dim]


def plate():
    """The README's example."""
    body = dxe.open_crack(dxe.read_mesh(DOCS.parent / "demos/plate.msh"), "crack")
    loads = {"dirichlet": {"bottom": (0, 0)}, "traction": {"top": (1, 0)}}
    steel, tip = dxe.Isotropic(210e3, 0.25), np.array([3.5, 8])
    titles = "Mesh and loads", "Deformed shape and von Mises stress", "K is an integral over a ring"
    figure, (model, solved, ring) = sketches((9, 3.3), titles)

    cells = corners_of(body.mesh, 2)
    model.add_collection(PolyCollection(cells, fc=BODY, ec=GREY, lw=0.6))
    model.add_patch(Rectangle((-0.6, -0.7), 8.2, 0.7, fc="none", ec=INK, hatch="////", lw=0.6))
    model.plot([0, 3.5], [8, 8], color=RED, lw=2)
    for x in np.arange(0, 7, 1.8):
        arrow(model, (x, 16.5), (x + 1.6, 16.5), BLUE)
    for y, text, colour in (16.4, "top", BLUE), (8, "crack", RED), (0.5, "bottom", INK):
        label(model, (-0.7, y), text, colour, ha="right")
    model.set(xlim=(-5, 10), ylim=(-1, 17.8))

    fine = dxe.Elasticity(dxe.grade(body, tip, layers=2), steel, model="plane_strain", **loads)
    uh, steps = fine.solve(degree=5), 8
    strain = ufl.sym(ufl.grad(uh))
    squared = ufl.inner(strain, strain) - ufl.tr(strain) ** 2 / 3
    fields = ufl.SpatialCoordinate(fine.mesh) + 900 * uh, 210e3 / 1.25 * ufl.sqrt(1.5 * squared)
    grid = mesh.create_unit_square(MPI.COMM_SELF, steps, steps, diagonal=mesh.DiagonalType.left)
    small = corners_of(grid, 2)
    small = small[small.sum(axis=2).max(axis=1) < 1.001].reshape(-1, 2)
    every = np.arange(fine.mesh.topology.index_map(2).size_local, dtype=np.int32)
    x, stress = (fem.Expression(own, small).eval(fine.mesh, every) for own in fields)
    colours = stress.reshape(-1, 3).mean(axis=1)
    shape = PolyCollection(x.reshape(-1, 3, 2), array=colours, cmap="YlOrRd", clim=(0, 30))
    shape.set(edgecolor="face", linewidth=0.3)
    solved.add_collection(shape)
    solved.set(xlim=(-1, 11), ylim=(-1, 17.8))
    figure.colorbar(shape, ax=solved, shrink=0.7, extend="max")

    problem = dxe.Elasticity(body, steel, model="plane_strain", **loads)
    drawn = dxe.plot.support(dxe.StressIntensity(problem, tip)).axes[0].collections[0]
    fills = np.where((drawn.get_facecolor() < 1).any(axis=1), "#8fbbe0", BODY)
    outlines = [path.vertices for path in drawn.get_paths()]
    ring.add_collection(PolyCollection(outlines, fc=list(fills), ec=GREY, lw=0.6))
    ring.plot([0, 3.5], [8, 8], color=RED, lw=2)
    ring.set(xlim=(-1, 8), ylim=(-1, 17.8))
    return figure


def corner():
    titles = "A Poisson corner", "An elastic crack or notch", "A half model"
    figure, (poisson, notch, half) = sketches((9, 3), titles)
    for axes, start, end in (poisson, 0, 270), (notch, -165, 165), (half, 0, 180):
        outline = np.vstack([[0, 0], polar(1, np.linspace(start, end, 80))])
        axes.add_patch(Polygon(outline, fc=BODY))
        axes.plot(*np.array([polar(1, start), (0, 0), polar(1, end)]).T, color=INK, lw=2)
        axes.set(xlim=(-1.1, 1.45), ylim=(-1.05, 1.1))

    poisson.add_patch(Arc((0, 0), 0.9, 0.9, theta2=125, color=BLUE))
    arrow(poisson, polar(0.45, 115), polar(0.45, 130), BLUE)
    poisson.plot(*np.array([(0, 0), polar(0.8, 130)]).T, "o-", color=GREY, markevery=[1], mfc=INK)
    label(poisson, polar(0.6, 62), r"$\theta$", BLUE, 14)
    label(poisson, polar(0.62, 143), "$r$", size=14)
    label(poisson, (0.65, -0.13), r"$\theta = 0$", size=13)
    label(poisson, (0.32, -0.75), r"$\theta = \omega$", size=13)

    for axes, length in (notch, 0.8), (half, 1.2):
        axis(axes, (0, 0), (length, 0), "$x_1$")
        axis(axes, (0, 0), (0, 0.7), "$x_2$")
    for side in 1, -1:
        arrow(notch, (-0.5, 0.3 * side), (-0.5, 0.6 * side), RED)
        arrow(notch, (-0.5, 0.3 * side), (-0.5 + 0.33 * side, 0.3 * side), GREEN)
    label(notch, (-0.42, 0.7), r"$K_\mathrm{I} > 0$", RED, 12)
    label(notch, (-0.12, -0.32), r"$K_\mathrm{II} > 0$", GREEN, 12)
    for x in np.linspace(0.1, 0.9, 5):
        half.add_patch(Circle((x, -0.07), 0.05, fc="white", ec=INK))
    label(half, (0.52, -0.35), 'ligament:\n"sliding"')
    label(half, (-0.52, -0.15), "crack face")
    return figure


def front():
    figure, (axes,) = sketches((6.5, 3), [""])
    view = np.array([[1, 0], [0, 1], [-0.5, -0.42]])  # the crack lies in the plane y = 0

    def on_front(degrees):
        return np.insert(polar(1.5, degrees), 1, 0, axis=-1)

    plane = np.array([[-0.2, 0, -1.9], [2.9, 0, -1.9], [2.9, 0, 1.9], [-0.2, 0, 1.9]])
    curve = on_front(np.linspace(-97.6, 97.6, 80)) @ view
    axes.add_patch(Polygon(plane @ view, fc=BODY, ec=GREY))
    axes.add_patch(Polygon(curve, fc="#f6d3cf"))
    axes.plot(*curve.T, color=RED, lw=2)
    axes.plot(*(on_front(np.linspace(-80, 80, 9)) @ view).T, "o", color=RED, ms=4)
    station = on_front(0) @ view
    for step, name in zip(view * [[0.8], [1], [1.25]], ("$x_1$", "$x_2$", "$x_3$"), strict=True):
        axis(axes, station, step, name)
    label(axes, (0.45, 0), "crack", RED)
    label(axes, (2.65, 0.5), "ligament")
    label(axes, (0.7, 0.92), "front, with its stations", RED)
    return figure


def constructions():
    """Sections through q s for a value at P, with a wall at x = 0."""
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    x = np.linspace(0, 1, 1000)

    def source(at):
        return -np.log(np.maximum(abs(x - at), 1e-9) / 2) / 2

    def ramp(at, inner, outer):
        return np.clip((outer - abs(x - at)) / (outer - inner), 0, 1)

    blending = source(0.2)[0] * (1 - x)
    cases = [
        ("Cut-off: q ends before the wall", 0.5, ramp(0.5, 0.15, 0.4), None, "q s"),
        ("Image: s less its mirror image", 0.2, ramp(0.2, 0.4, 0.7), source(-0.2), "image"),
        ("Blending: s less a smooth function", 0.2, ramp(0.2, 0.4, 0.7), blending, "b"),
    ]
    for i, (title, at, q, other, name) in enumerate(cases):
        axes = figure.add_subplot(1, 3, i + 1, title=title, xlim=(-0.06, 1), ylim=(-0.03, 2.6))
        axes.axvspan(-0.06, 0, fc="none", ec=INK, hatch="////", lw=0.6)
        axes.plot(x, source(at), color=GREY, label="s")
        axes.plot(x, q, "--", color=GREEN, label="q")
        if other is not None:
            axes.plot(x, other, ":", color=RED, label=name)
        product = q * (source(at) - (0 if other is None else other))
        axes.plot(x, product, color=BLUE, lw=2, label=name if other is None else f"q (s − {name})")
        axes.set_xticks([0, at], ["wall", "point"])
        axes.set_yticks([0, 1])
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, loc="upper right", handlelength=1.4, borderaxespad=0)
    return figure


def shown_names(groups):
    """The names, without those that only join others."""
    unions = {name for name in groups if f"{name}_upper" in groups}
    return sorted(set(groups) - unions - ({"outer"} if "start" not in groups else set()))


def named_outline(axes, body, places):
    """A plane specimen, with the names of its boundaries. `places` moves some of the labels."""
    cells = corners_of(body.mesh, 2)
    axes.add_collection(PolyCollection(cells, fc=BODY, ec="face", lw=0.4))
    extent = np.ptp(cells.reshape(-1, 2), axis=0).max()
    groups = {name: own.tag for name, own in body.physical_groups.items() if own.dim == 1}
    names = shown_names(groups)
    for i, name in enumerate(sorted(names, key=lambda own: own.startswith(("toe", "load", "sup")))):
        facets = body.facet_tags.find(groups[name])
        edges, colour = corners_of(body.mesh, 1, facets), COLOURS[i % len(COLOURS)]
        colour = RED if name.startswith(("crack", "notch", "toe")) else colour
        axes.add_collection(LineCollection(edges, colors=colour, lw=2, capstyle="round"))
        middles = edges.mean(axis=1)
        lengths = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
        off_centre = np.linalg.norm(middles - np.average(middles, 0, lengths), axis=1)
        k = np.where(lengths > 0.7 * lengths.max(), off_centre, np.inf).argmin()
        if name in places:
            ends = {"arrowstyle": "-", "color": colour, "lw": 0.6, "shrinkA": 0, "shrinkB": 0}
            style = {"color": colour, "size": 9, "ha": "center", "va": "center", "arrowprops": ends}
            axes.annotate(name, middles[k], middles[k] + extent * np.array(places[name]), **style)
            continue
        cell = body.mesh.topology.connectivity(1, 2).links(facets[k])[0]
        normal = np.diff(edges[k], axis=0)[0, ::-1] * [1, -1]
        normal *= np.sign(normal @ (middles[k] - cells[cell].mean(axis=0))) / np.hypot(*normal)
        normal *= -1 if name.startswith("crack") else 1  # a face's name goes on its own material
        turn = (np.degrees(np.arctan2(normal[0], -normal[1])) + 89) % 180 - 89
        label(axes, middles[k] + 0.055 * extent * normal, name, colour, 9, rotation=turn)
    axes.plot(0, 0, "+", color=INK, ms=9)
    low, high = cells.min(axis=(0, 1)) - 0.1 * extent, cells.max(axis=(0, 1)) + 0.1 * extent
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def outlines(size, columns, cases):
    """Each case is a specimen's name, its arguments, and the labels to move."""
    titles = [
        name + (f' (part="{own["part"]}")' if "part" in own else "") for name, own, _ in cases
    ]
    figure, panels = sketches(size, titles, columns)
    for axes, (name, arguments, places) in zip(panels, cases, strict=True):
        named_outline(axes, getattr(dxe.specimens, name)(**arguments), places)
    return figure


def cracked_specimens():
    faces = {"crack_upper": (0.13, 0.15), "crack_lower": (0.13, -0.15)}
    edge = faces | {"left": (-0.16, 0.1)}
    pins = {"pin_upper": (0.38, 0.08), "pin_lower": (0.38, -0.08), "left": (-0.14, 0.1)}
    bend = {"crack_upper": (-0.22, 0.03), "crack_lower": (0.22, 0.03)}
    bend |= {
        "support_left": (0.08, -0.17),
        "support_right": (-0.08, -0.17),
        "load": (0.1, 0.06),
        "top": (-0.15, 0.06),
    }
    cases = [
        ("single_edge_crack", {}, edge),
        ("slant_edge_crack", {}, edge | {"crack_upper": (0.15, 0.22)}),
        ("shear_plate", {}, edge),
        ("centre_crack", {}, {}),
        ("centre_crack", {"part": "quarter"}, {}),
        ("double_edge_crack", {}, {"crack_upper": (0, 0.15), "crack_lower": (0, -0.15)}),
        ("compact_tension", {}, {}),
        ("standard_compact", {}, pins),
        ("three_point_bend", {}, bend),
        ("cracked_panel", {}, {}),
        ("slit_square", {}, {"right": (0.15, 0.1)}),
        ("slit_disc", {}, {}),
    ]
    return outlines((9, 11), 3, cases)


def uncracked_specimens():
    notch = {"notch_upper": (-0.36, 0), "notch_lower": (-0.36, 0)}
    cases = [
        ("l_shape", {}, {}),
        ("v_notch", {}, notch),
        ("strip_with_hole", {}, {"hole": (0, 0.22)}),
        ("cook_membrane", {}, {}),
        ("thick_cylinder", {"size": 0.1}, {}),
    ]
    return outlines((9, 5.6), 3, cases)


def t_plate():
    places = {"toe_arc": (0.1, 0.04), "weld": (0.05, 0.06), "load": (0, 0.025)}
    places |= {"support_left": (0, -0.04), "support_right": (0, -0.04), "bottom": (0, -0.04)}
    places |= {"top": (0, 0.04), "attachment": (-0.1, 0.03)}
    return outlines((8, 3.6), 1, [("t_plate", {}, places)])


def solid_specimens():
    """Parts of the solids, seen from the side of their planes of symmetry."""
    cases = [
        ("elliptical_crack", {"width": 7, "part": "eighth"}),
        ("surface_crack", {"half_length": 1.5, "thickness": 2.5, "width": 6, "height": 5}),
        ("through_crack", {"thickness": 2}),
    ]
    titles = [f'{name} (part="{own.setdefault("part", "quarter")}")' for name, own in cases]
    figure, panels = sketches((9, 3.4), titles)
    eye = np.array([-0.5, -0.68, -0.54])
    right = np.cross([0, 1, 0], eye)
    view = np.array([own / np.linalg.norm(own) for own in (right, np.cross(eye, right))]).T
    for axes, (name, arguments) in zip(panels, cases, strict=True):
        body = getattr(dxe.specimens, name)(**arguments, front_size=0.2)
        low = body.mesh.geometry.x.min(axis=0)
        groups = {group: own.tag for group, own in body.physical_groups.items() if own.dim == 2}
        for i, group in enumerate(shown_names(groups)):
            faces = corners_of(body.mesh, 2, body.facet_tags.find(groups[group]))
            if np.isclose(faces, low).all(axis=(0, 1)).any():  # it faces the eye
                colour = RED if group.startswith("crack") else COLOURS[i % len(COLOURS)]
                flat = faces @ view
                axes.add_collection(PolyCollection(flat, fc=colour, ec=colour, alpha=0.18))
                areas = abs(np.linalg.det(flat[:, 1:] - flat[:, :1]))
                label(axes, np.average(flat.mean(axis=1), axis=0, weights=areas), group, size=9)
        edges = corners_of(body.mesh, 1, body.ridge_tags.find(body.physical_groups["front"].tag))
        axes.add_collection(LineCollection(edges @ view, colors=RED, lw=2.5))
        axes.autoscale()
    inset = panels[0].inset_axes((0, -0.12, 0.25, 0.25), xlim=(-1, 1), ylim=(-1, 1))
    inset.set_axis_off()
    for step, name in zip(view, ("$x$", "$y$", "$z$"), strict=True):
        arrow(inset, (0, 0), step)
        label(inset, 1.3 * step, name, size=12)
    return figure


def convergence():
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    at, counts = np.random.default_rng(1).uniform(-0.7, 0.7, (50, 2)), np.array([8, 16, 32, 64])
    n = np.arange(1, 200, 2)[:, None] * np.pi / 2  # the series of the torsion problem, for du/dx
    terms = np.sin(n) / n**2 * np.sin(n * at[:, 0]) * np.cosh(n * at[:, 1]) / np.cosh(n)
    exact, points = 2 * terms.sum(axis=0) - at[:, 0], np.pad(at, ((0, 0), (0, 1)))
    for degree, colour in (1, GREEN), (2, BLUE):
        errors = []
        for count in counts:
            square = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [count, count])
            problem = dxe.Poisson(square, source=1, dirichlet={lambda x: x[0] < 2: 0})
            uh = problem.solve(degree=degree)
            near = geometry.compute_collisions_points(geometry.bb_tree(square, 2), points)
            cells = geometry.compute_colliding_cells(square, near, points)
            slope = fem.Function(V := fem.functionspace(square, ("DG", degree - 1)))
            slope.interpolate(fem.Expression(uh.dx(0), V.element.interpolation_points))
            direct = slope.eval(points, cells.array[cells.offsets[:-1]])
            values = np.array([direct, dxe.PointGradient(problem, at)(uh).value[:, :1]])[..., 0]
            errors.append(np.linalg.norm(values - exact, axis=1) / np.linalg.norm(exact))
        direct, extracted = np.transpose(errors)
        left.loglog(2 / counts, direct, "s--", color=colour, label=f"read directly, p = {degree}")
        left.loglog(2 / counts, extracted, "o-", color=colour, label=f"extracted, p = {degree}")
    left.set_title("The gradient at 50 points of the torsion problem")

    sizes, errors = 1 / np.array([5, 10, 20, 40]), []
    for size in sizes:
        body = dxe.specimens.slant_edge_crack(size=size)
        tension = {"top": (0, 1), "bottom": (0, -1)}
        problem = dxe.Elasticity(
            body, dxe.Isotropic(1, 0.3), model="plane_strain", traction=tension
        )
        uh, sif = problem.solve(degree=2), dxe.StressIntensity(problem, body.tips[0])
        gap = dxe.StressIntensity(problem, body.tips[0], method="extrapolation")
        errors.append(
            [abs(K.KI / 1.838502 - 1) for K in (gap(uh), sif(uh), sif(problem.enrich(uh)))]
        )
    names = "from the crack's opening", "extracted", "extracted after enrich"
    for own, name, style, colour in zip(
        np.transpose(errors), names, ("s--", "o-", "o-"), (BLUE, BLUE, RED), strict=True
    ):
        right.loglog(sizes, own, style, color=colour, label=name)
    right.set_title("KI of a slant crack, p = 2")
    for axes, h in (left, 2 / counts), (right, sizes):
        axes.set(xlabel="size of the cells", ylabel="relative error")
        axes.set_xticks(h, [f"1/{1 / own:.0f}" for own in h])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        axes.set_ylim(bottom=axes.get_ylim()[0] / 5)
        axes.legend(fontsize=9, loc="lower right")
    return figure


def slant_crack(size):
    body = dxe.specimens.slant_edge_crack(size=size)
    tension = {"top": (0, 1), "bottom": (0, -1)}
    problem = dxe.Elasticity(body, dxe.Isotropic(1, 0.3), model="plane_strain", traction=tension)
    return dxe.StressIntensity(problem, body.tips[0])


def support():
    return dxe.plot.support(slant_crack(0.08), zoom=True)


def plot_convergence():
    return dxe.plot.convergence(dxe.converge(slant_crack(1), rtol=1e-3, verbose=False))


def plot_front():
    body = dxe.specimens.surface_crack(part="quarter")
    loads = {
        "dirichlet": {("symmetry_x", "symmetry_y"): "sliding"},
        "traction": {"top": (0, 100, 0)},
    }
    problem = dxe.Elasticity(body, dxe.Isotropic(210e3, 0.3), **loads)
    return dxe.plot.front(dxe.CrackFront(problem, "front")(problem.solve(degree=2)))


FIGURES = (
    *(plate, corner, front, constructions, convergence),
    *(cracked_specimens, uncracked_specimens, t_plate, solid_specimens),
    *(support, plot_convergence, plot_front),
)

if __name__ == "__main__":
    for draw in FIGURES:
        if draw.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(draw.__name__, flush=True)
            save(draw(), draw.__name__)
