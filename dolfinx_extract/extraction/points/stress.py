"""Stresses at points (Miller, §2.7)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import ufl
from ufl.core.expr import Expr

from ...fields.hooke import Elastic
from ...formulation.integrals import Field, Integral, Part, Term
from ...formulation.weak_forms import ElasticityForm
from ...results import Entry
from ..functional import SolutionDegree
from .derivatives import PointDerivatives
from .result import AtPoints


class Stress(AtPoints):
    """The result of `PointStress`.

    Attributes:
        principal: The gdim principal stresses of `value`, largest first.
        out_of_plane: σzz of a plane body, which is 0 in plane stress; the hoop stress of a body
            of revolution; None in a solid.
        out_of_plane_error: Its error bar, if `error` is known.
        von_mises: The equivalent stress. It counts the stress out of the plane.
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
        bar = None
        if self.error is not None:  # von Mises' stress is at most √(3/2) × the tensor's norm
            bar = float(
                1.5**0.5 * np.hypot(np.linalg.norm(self.error), self.out_of_plane_error or 0)
            )
        return [("von Mises", float(self.von_mises), bar)]

    def _fields(self) -> dict[str, np.ndarray]:
        fields = super()._fields()
        for name, normal in (
            ("stress", self.out_of_plane),
            ("stress_error", self.out_of_plane_error),
        ):
            if normal is not None:
                fields[name][:, -1] = normal
        principal = np.linalg.eigvalsh(fields["stress"].reshape(-1, 3, 3))[:, ::-1]
        return fields | {"von_mises": np.ravel(self.von_mises), "principal": principal.copy()}

    def _details(self) -> dict[str, Any]:
        names = "principal", "von_mises", "out_of_plane", "out_of_plane_error"
        return {name: getattr(self, name) for name in names}


def _given(values: np.ndarray, batch: object) -> np.ndarray:
    return values


def _relief(form: ElasticityForm, u: Expr, entry: Expr) -> ufl.Form:
    """What the loads take off an entry of the flux."""
    return -ufl.inner(entry, form.eigenstress()) * form.dx


def _hoop_relief(form: ElasticityForm, u: Expr) -> ufl.Form:
    return -form.prestress()[2, 2] * form.dx


@dataclass(eq=False)
class PointStresses(PointDerivatives):
    """The flux of the extracted gradient, less the eigenstress at each point."""

    plane_strain: bool

    stress = True

    def plan(self) -> None:
        super().plan()
        self._normals = self.located.width * len(self.located.points)
        self.size = self._normals + len(self.located.points)  # and what the flux leaves of σzz

    def units(self, count: int) -> np.ndarray:
        return np.ones(count) if self.located.hoop else super().units(count)

    def _out_of_plane(self) -> tuple[np.ndarray, np.ndarray]:
        """`Elastic.out_of_plane` at each point; zero unless in plane strain."""
        moduli, place = np.unique(self.located.moduli, axis=0, return_inverse=True)
        laws = cast("list[Elastic]", [self.bvp.law.with_moduli(own) for own in moduli])
        of_flux, of_heat = zip(*(own.out_of_plane() for own in laws), strict=True)
        return np.array(of_flux)[place] * self.plane_strain, np.array(of_heat)[
            place
        ] * self.plane_strain

    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        yield from super().parts(degrees)
        hits, width, dim = self.located.hits, self.located.width, self.bvp.cells.dim
        batch = hits.samples(self.bvp.cells)
        owner = hits.owner[batch.index]
        entries = [(np.eye(dim**2)[self.located.distinct, :, None, None], owner * width)]
        if self.plane_strain:
            (of_flux, of_heat), row = self._out_of_plane(), self._normals + owner
            entries.append((-of_flux[owner].reshape(-1, dim**2).T[None, ..., None], row))
            yield Term("thermal", batch, row, -of_heat[owner].T[None, ..., None])
        if self.located.hoop:
            row = partial(_given, self._normals + owner)
            yield from Integral(self.bvp, _hoop_relief, {}, lambda: [batch], row=row).terms()
        for values, row in entries:
            fields = {"entry": Field((dim, dim), partial(_given, values), constant=True)}
            yield from Integral(
                self.bvp, _relief, fields, lambda: [batch], row=partial(_given, row)
            ).terms()

    def _normal(self, rows: np.ndarray, sign: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """σzz; or its bar, from those of the rows and the weights without their `sign`."""
        weights = sign(self._out_of_plane()[0]).reshape(self.primary.shape)
        loads = rows[self._normals :].reshape(self.located.leading)
        return np.asarray((weights * rows[self.primary]).sum(axis=(-2, -1)) + loads)

    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> Stress:
        plane = self.bvp.cells.dim == 2
        normal = self._normal(rows, np.positive) if plane else None
        result = Stress(self._title(), self._labels(), *self.entries(rows, errors), normal)
        if plane and errors is not None:
            result.out_of_plane_error = (
                self._normal(errors, np.abs) * (self.plane_strain or self.located.hoop)
            )[()]
        return self._placed(result)
