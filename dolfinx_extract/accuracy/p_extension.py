"""Raise the degree on a fixed mesh, and watch the energy converge (Szabó, 1984, §5)."""

import warnings
from collections.abc import Iterable

import numpy as np

from ..assembly.spaces import Space
from ..errors import AccuracyWarning, ExtractionError
from ..extraction.extractor import Extractor
from ..problems.problem import Problem
from ..ranks import persistent
from ..solvers.multigrid import Options
from .extrapolation import extrapolate
from .tables import Row, Table


def p_extension(
    problem: Problem,
    degrees: Iterable[int],
    extractors: Iterable[Extractor] | Extractor = (),
    *,
    family: str = "Lagrange",
    petsc_options: Options | None = None,
) -> Table:
    """Solve at each degree, and tabulate the energy, its estimated error and some quantities.

    Args:
        problem: The problem.
        degrees: The degrees, increasing.
        extractors: Extractors that were built for `problem`.
        family: "Lagrange" or "serendipity", as for `problem.solve`.
        petsc_options: As for `problem.solve`.

    Returns:
        A table with a row for each degree. Its columns are `degree`; `dofs`, the free unknowns;
        `energy`; `rate`, the β that `extrapolate` finds from this row and the two before;
        `energy_error`, the relative error in the energy norm, √(|U − U_p|/U) (eq. 8); and
        `values`, each extractor's. `rate` and `energy_error` are None in the first two rows;
        and they and `energy` are None throughout if a point load makes the energy infinite.
    """
    degrees = list(degrees)
    extractors = [extractors] if isinstance(extractors, Extractor) else list(extractors)
    if not degrees or (np.diff(degrees) <= 0).any():
        raise ExtractionError(f"`degrees` must increase, but they are {degrees}.")
    if any(getattr(extractor, "problem", None) is not problem for extractor in extractors):
        raise ExtractionError("Each of `extractors` must be an extractor built for this problem.")
    rows: list[Row] = []
    for degree in degrees:
        uh = problem.solve(degree, family=family, petsc_options=petsc_options)
        dofs = problem._systems.holding(Space(uh.function_space)).unknowns
        energy = None if problem._bvp.point_loads else problem.energy(uh)
        row = {"degree": degree, "dofs": dofs, "energy": energy}
        rows.append(row | {"rate": None, "energy_error": None})
        if len(rows) > 2 and rows[-3]["dofs"] and energy is not None:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                fit = extrapolate(
                    *([row[name] for row in rows[-3:]] for name in ("dofs", "energy"))
                )
            rows[-1] |= {
                "rate": fit.rate,
                "energy_error": (fit.error / (abs(fit.limit) or 1)) ** 0.5,
            }
        rows[-1]["values"] = [extractor(uh).value for extractor in extractors]
    return Table(f"p-extension with {family} elements", rows, persistent(problem.mesh.comm))
