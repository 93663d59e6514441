"""The figures."""

import io
from collections.abc import Callable
from os import PathLike
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from ..errors import ExtractionError, collectively
from ..extraction.extractor import Extractor
from ..extraction.fronts.release import FrontRelease
from ..extraction.fronts.result import FrontIntensity
from ..fatigue import Life
from ..growth.path import CrackPath
from ..results import Result
from .support_data import SupportData, support_data

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d import Axes3D

type Path = str | PathLike[str] | None

_INK, _MESH, _LOADS, _EDGE_LOADS = "#1c2733", "#aab3bc", "#fbe7b5", "#e08a00"
_MOST_TICKS = 6  # their labels are wide, and more would overlap
_HIGHEST_DEGREE = 20  # beyond any in use; a slip would else ask for a huge quadrature rule
_ZOOM_MARGIN = 0.2  # of the support's extent: shows some of the mesh round it
_FRAME_MARGIN = 0.01  # of the view's extent: keeps the boundary's line from being clipped


def _picture(
    comm: MPI.Comm, path: Path, size: tuple[float, float], draw: Callable[["Figure"], None]
) -> "Figure | None":
    """Let rank 0 draw on a new figure and save it. A failure is raised on every rank."""
    figure = None
    with collectively(comm, f"Could not draw {path or 'the picture'}"):
        if comm.rank == 0:
            try:
                from matplotlib.figure import Figure
            except ImportError as error:
                raise ExtractionError("Plots need Matplotlib: pip install matplotlib") from error

            class Picture(Figure):
                def _repr_png_(self) -> bytes:  # notebooks show only pyplot's figures unaided
                    self.savefig(buffer := io.BytesIO(), format="png")
                    return buffer.getvalue()

            figure = Picture(figsize=size, layout="compressed")
            draw(figure)
            if path is not None:
                figure.savefig(path, dpi=130, bbox_inches="tight")
    return figure


def _panels(figure: "Figure", title: str, *labels: tuple[str, str]) -> list["Axes"]:
    """Axes side by side, one for each pair of labels."""
    figure.suptitle(title)
    panels = [
        figure.add_subplot(1, len(labels), i + 1, xlabel=x, ylabel=y)
        for i, (x, y) in enumerate(labels)
    ]
    for axes in panels:
        axes.grid(alpha=0.3)
    return panels


def convergence(result: Result, path: Path = None, *, entry: int | None = None) -> "Figure | None":
    """The steps of `converge`: an entry with its error bars, and how those fell.

    Args:
        result: The result of `converge`.
        path: The file to write.
        entry: Its place in the flattened value. By default the largest entry is drawn.
    """
    if (history := getattr(result, "history", None)) is None:
        raise ExtractionError("plot.convergence needs a result of `converge`, with its history.")
    final = np.ravel(result.value)
    entry = int(abs(final).argmax()) if entry is None else entry
    if entry not in range(len(final)):
        raise ExtractionError(f"entry must be from 0 to {len(final) - 1}, not {entry!r}.")
    values, bars = (
        np.reshape(history[name], (len(history), -1))[:, entry] for name in ("value", "error")
    )
    steps, name = np.array(history["step"]), result._labels[entry]

    def draw(figure: "Figure") -> None:
        along = "degree and unknowns of each step"
        left, right = _panels(
            figure, f"{result._title()}: {name}", (along, "value"), (along, "error")
        )
        left.errorbar(steps, values, bars, fmt="o-", capsize=4)
        left.axhline(final[entry], color=_INK, lw=0.8, ls="--")
        left.ticklabel_format(axis="y", useOffset=False)
        right.semilogy(steps, bars, "o-", label="error bar")
        distance = np.ma.masked_equal(abs(values - final[entry]), 0)
        right.semilogy(steps, distance, "s--", label="distance from the result")
        right.legend()
        # By step, as refining may lower the degree, and the unknowns with it.
        shown = slice(None, None, (len(steps) + _MOST_TICKS - 1) // _MOST_TICKS)
        ticks = [f"p = {row['degree']}\n{row['dofs']:,}" for row in history]
        for axes in left, right:
            axes.set_xticks(steps[shown], ticks[shown])

    return _picture(result._comm, path, (9, 3.5), draw)


def front(result: FrontIntensity | FrontRelease, path: Path = None) -> "Figure | None":
    """KI, KII and KIII along a crack front, or else G, with any error bars.

    Each front has a panel. Stations on a free surface, where K only continues a trend, are hollow.

    Args:
        result: A result of `CrackFront`.
        path: The file to write.
    """
    if not isinstance(result, FrontIntensity | FrontRelease):
        raise ExtractionError(
            f"plot.front needs a result of CrackFront, not {type(result).__name__}."
        )
    numbers = np.unique(result.front)

    def draw(figure: "Figure") -> None:
        names = ["KI", "KII", "KIII"] if result.value.ndim > 1 else ["G"]
        values = result.value.reshape(-1, len(names))
        labels = [(f"distance along front {number}", names[0][0]) for number in numbers]
        for number, axes in zip(numbers, _panels(figure, result._title(), *labels), strict=True):
            own = np.flatnonzero(result.front == number)
            own = own[np.argsort(result.arc_length[own])]
            along, ends = result.arc_length[own], result.at_surface[own]
            for mode, (marker, K) in enumerate(zip("os^", values[own].T, strict=False)):
                bars = (
                    None if result.error is None else result.error.reshape(values.shape)[own, mode]
                )
                style: dict[str, Any] = {"marker": marker, "ms": 4, "color": f"C{mode}"}
                axes.errorbar(along, K, bars, capsize=3, label=names[mode], **style)
                axes.plot(along[ends], K[ends], ls="", mfc="white", zorder=3, **style)
            axes.legend()

    return _picture(result._comm, path, (1.5 + 4.5 * len(numbers), 3.8), draw)


def growth(life: Life, path: Path = None) -> "Figure | None":
    """The depth of a crack against the cycles, and ΔK against the depth.

    Args:
        life: The result of `fatigue.life`.
        path: The file to write.
    """
    if not isinstance(life, Life):
        raise ExtractionError(
            f"plot.growth needs a life, as from fatigue.paris_life, not {type(life).__name__}."
        )

    def draw(figure: "Figure") -> None:
        left, right = _panels(figure, life._title(), ("cycles", "depth"), ("depth", "ΔK"))
        for axes, x, y in (left, life.N, life.a), (right, life.a, life.delta_K):
            axes.plot(x, y, "o-", markevery=[-1])
            axes.update_datalim([(0, 0)])
            axes.set(xlim=(0, None), ylim=(0, None))
        left.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
        if life.bounds and np.isfinite(life.bounds).all():
            left.axvspan(*life.bounds, color="C0", alpha=0.25, label="bounds of the life")
            left.set_xlim(0, 1.05 * life.bounds[1] or None)
            left.legend(loc="upper left")

    return _picture(life._comm, path, (9, 3.5), draw)


def path(result: CrackPath, path: Path = None) -> "Figure | None":
    """The path of a crack over the body's outline, and K along it.

    Args:
        result: The result of `grow`.
        path: The file to write.
    """
    if not isinstance(result, CrackPath):
        raise ExtractionError(f"plot.path needs the result of grow, not {type(result).__name__}.")
    boundary = result.problem._bvp.boundary
    tips = [result] if result.length.ndim == 1 else [result[i] for i in range(len(result.length))]

    def draw(figure: "Figure") -> None:
        from matplotlib.collections import LineCollection

        body, along = _panels(figure, result._title(), ("x", "y"), ("length grown", "K"))
        outline = boundary.x[:, np.argsort(boundary.points[:, 0])]
        body.add_collection(LineCollection(list(outline), colors=_INK, lw=1.1))
        body.set_aspect("equal")
        body.grid(False)
        for tip in tips:
            body.plot(*tip.points.T, ".-", color="C3", ms=3)
            for mode, name in enumerate(("KI", "KII")):
                style: dict[str, Any] = {"color": f"C{mode}", "label": name * (tip is tips[0])}
                along.errorbar(tip.length, tip.value[:, mode], tip.error[:, mode], **style)
        along.legend()

    return _picture(result._comm, path, (10, 3.8), draw)


def support(
    extractor: Extractor, path: Path = None, *, degree: int = 2, zoom: bool = False
) -> "Figure | None":
    """What an extractor integrates over, on its mesh.

    Cells where the solution counts are blue, darker for more weight. Cells where only a load counts
    are yellow, and facets where one does are orange. In a solid each cell is a dot. Only outlines
    and weights are sent to rank 0; of a mesh with over 100,000 cells, only those of the support.

    Args:
        extractor: Any extractor.
        path: The file to write.
        degree: That of the solutions which the weights are for.
        zoom: Whether to frame the support, instead of the whole body.
    """
    if not isinstance(extractor, Extractor):
        raise ExtractionError(
            f"plot.support needs an extractor, not {type(extractor).__name__}. Pass it uncalled."
        )
    if degree not in range(1, _HIGHEST_DEGREE + 1):
        raise ExtractionError(
            f"degree must be a whole number from 1 to {_HIGHEST_DEGREE}, not {degree!r}."
        )
    found = support_data(extractor._quantity, degree)

    def draw(figure: "Figure") -> None:
        from matplotlib import cm, colormaps, colors

        assert found is not None
        blues = colors.ListedColormap(colormaps["Blues"](np.linspace(0.2, 0.95, 64)))
        shade = cm.ScalarMappable(colors.Normalize(0, 1), blues)
        used = (found.weights > 0) | found.loaded
        fills = np.where(
            found.weights[:, None], shade.to_rgba(found.weights), colors.to_rgba(_LOADS)
        )
        axes = (_plane if found.dim == 2 else _solid)(figure, found, fills, used)
        low, high = found.facets.min(axis=(0, 1)), found.facets.max(axis=(0, 1))
        if zoom and used.any():
            start, end = found.cells[used].min(axis=(0, 1)), found.cells[used].max(axis=(0, 1))
            border = _ZOOM_MARGIN * (end - start).max()
            low, high = np.maximum(low, start - border), np.minimum(high, end + border)
        margin = _FRAME_MARGIN * (high - low).max()
        for name, *ends in zip("xyz", low - margin, high + margin, strict=False):
            axes.set(**{f"{name}lim": ends})
        axes.set_aspect("equal")
        axes.set_title(f"Support of {type(extractor).__name__}")
        figure.colorbar(shade, ax=axes, label="relative weight", shrink=0.7, aspect=25)

    return _picture(extractor._quantity.bvp.comm, path, (6.5, 5), draw)


def _plane(figure: "Figure", found: SupportData, fills: np.ndarray, used: np.ndarray) -> "Axes":
    from matplotlib.collections import LineCollection, PolyCollection

    axes = figure.add_subplot(frame_on=False)
    fills = np.where(used[:, None], fills, 1.0)
    axes.add_collection(
        PolyCollection(list(found.cells), facecolors=fills, edgecolors=_MESH, lw=0.35)
    )
    axes.add_collection(LineCollection(list(found.facets), colors=_INK, lw=1.3, capstyle="round"))
    loaded = list(found.facets[found.loaded_facets])
    axes.add_collection(LineCollection(loaded, colors=_EDGE_LOADS, lw=3))
    return axes


def _solid(figure: "Figure", found: SupportData, fills: np.ndarray, used: np.ndarray) -> "Axes3D":
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    axes = figure.add_subplot(projection="3d", xlabel="x", ylabel="y", zlabel="z")
    axes.grid(False)
    axes.locator_params(nbins=4)
    tints = [(_EDGE_LOADS, 0.4) if loaded else (_MESH, 0.05) for loaded in found.loaded_facets]
    style = {"facecolors": tints, "edgecolors": [(_MESH, 0.5)], "lw": 0.3, "axlim_clip": True}
    axes.add_collection3d(Poly3DCollection(found.facets, **style))
    axes.scatter(*found.cells[used].mean(axis=1).T, c=fills[used], s=9, depthshade=False)
    return axes
