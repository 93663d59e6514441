"""Stresses at points (Miller, §2.7)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from ...fields.hooke import Hooke
from ...formulation.integrals import Field, Integral, Part, Term
from ...formulation.weak_forms import WeakForm
from ...results import Entry, Result
from ..functional import SolutionDegree
from .derivatives import PointDerivatives


class Stress(Result):
    """The result of `PointStress`.

    Attributes:
        principal: The gdim principal stresses of `value`, largest first.
        out_of_plane: σzz of a plane body, which is 0 in plane stress; None in a solid.
        out_of_plane_error: Its error bar, if `error` is known.
        von_mises: The equivalent stress. In plane strain it counts the stress out of the plane.
    """

    def __init__(
        self,
        title: str,
        labels: list[str],
        value: np.ndarray,
        error: np.ndarray | None,
        normal: np.ndarray | None,
    ) -> None:
        super().__init__(title, labels, value, error)
        self.out_of_plane = None if normal is None else (normal + 0.0)[()]
        self.out_of_plane_error: np.ndarray | None = None
        self.principal = np.linalg.eigvalsh(value)[..., ::-1]
        three = (
            self.principal
            if normal is None
            else np.concatenate([self.principal, normal[..., None]], -1)
        )
        mises = np.sqrt(((three - np.roll(three, 1, axis=-1)) ** 2).sum(axis=-1) / 2)
        self.von_mises = mises if mises.ndim else float(mises)

    def _further(self) -> list[Entry]:
        if np.ndim(self.von_mises):
            return []
        # Von Mises' stress is a seminorm, at most √(3/2) × the tensor's norm, whose entry out of
        # the plane is at most half the trace.
        bar = None if self.error is None else 1.5 * float(np.linalg.norm(self.error))
        return [("von Mises", float(self.von_mises), bar)]

    def _details(self) -> dict[str, Any]:
        names = "principal", "von_mises", "out_of_plane", "out_of_plane_error"
        return {name: getattr(self, name) for name in names}


def _given(values: np.ndarray, batch: object) -> np.ndarray:
    return values


def _relief(form: WeakForm, u: Expr, entry: Expr) -> ufl.Form:
    """What the loads take off an entry of the flux."""
    return -ufl.inner(entry, form.eigenstress()) * form.dx


@dataclass(eq=False)
class PointStresses(PointDerivatives):
    """The flux of the extracted gradient, less the eigenstress at each point."""

    plane_strain: bool

    stress = True

    def plan(self) -> None:
        super().plan()
        self.size += 2 * len(self.located.points)  # the eigenstress's trace and θ, for σzz

    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        yield from super().parts(degrees)
        hits, width, dim = self.located.hits, self.located.width, self.bvp.cells.dim
        batch = hits.samples(self.bvp.cells)
        owner = hits.owner[batch.index]
        further = self.primary.size + 2 * owner
        for entries, row in (np.eye(width), owner * width), (-np.eye(dim).reshape(1, -1), further):
            fields = {
                "entry": Field((dim, dim), partial(_given, entries[..., None, None]), constant=True)
            }
            yield from Integral(
                self.bvp, _relief, fields, lambda: [batch], row=partial(_given, row)
            ).terms()
        yield Term("thermal", batch, further + 1, np.ones((1, 1, *batch.dx.shape)))

    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> Stress:
        (value, error), leading, normal = self.entries(rows, errors), self.located.leading, None
        if self.bvp.cells.dim == 2:
            law = Hooke(2, self.located.moduli.T.reshape(-1, *leading))

            def parts(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                relief, theta = own[self.primary.size :].reshape(-1, 2).T.reshape(2, *leading)
                return np.trace(own[self.primary], axis1=-2, axis2=-1) + relief, theta

            normal = np.asarray(law.stress_out_of_plane(*parts(rows)) * self.plane_strain)
        result = Stress(self._title(), self._labels(), value, error, normal)
        if normal is not None and errors is not None:
            flux, theta = parts(errors)
            result.out_of_plane_error = (
                (abs(law.poisson_ratio) * flux + theta) * self.plane_strain
            )[()]
        return result
