"""Stresses at points (Miller, §2.7)."""

from collections.abc import Iterator
from dataclasses import dataclass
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
        return {"principal": self.principal, "von_mises": self.von_mises}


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
        self.size += len(self.located.points)  # θ at each point, for the stress out of the plane

    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        yield from super().parts(degrees)
        hits, width, dim = self.located.hits, self.located.width, self.bvp.cells.dim
        batch = hits.samples(self.bvp.cells)
        owner, entries = hits.owner[batch.index], np.eye(width)[..., None, None]
        fields = {"entry": Field((dim, dim), lambda batch: entries, constant=True)}
        yield Integral(self.bvp, _relief, fields, lambda: [batch], row=lambda batch: owner * width)
        yield Term("thermal", batch, self.primary.size + owner, np.ones((1, 1, *batch.dx.shape)))

    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> Stress:
        (value, error), normal, leading = self.entries(rows, errors), None, self.located.leading
        if self.bvp.cells.dim == 2:
            law = Hooke(2, self.located.moduli.T.reshape(-1, *leading))
            thermal = rows[self.primary.size :].reshape(leading)
            normal = np.asarray(law.stress_out_of_plane(value, thermal) * self.plane_strain)
        return Stress(self._title(), self._labels(), value, error, normal)
