"""The hoop strain's term at a corner of a body of revolution, which is too singular for a rule.

The strain e = u_r/r gives the section a stress e E, and the identity the term −∫ q e E : ∇s. With
e − e(tip) for e, a rule takes that. The rest is e(tip) times the finite part of ∫ q g for the
homogeneous g = E : ∇s, which Euler's theorem gives as in `finite_part`.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ...assembly.quadrature import Batch
from ...fields.hooke import Elastic
from ...fields.laws import Law
from ...fields.wedge import Mode, as_complex, with_imaginary_parts
from ...formulation.integrals import SOLUTION, Term
from ...geometry.cutoff import Cutoff
from ...singularities.tip import Tip, TipFields
from ..reciprocity import Rule
from .finite_part import RESONANT


def hoop_stress(law: Law) -> np.ndarray:
    """E, the stress in the section for a unit hoop strain."""
    assert isinstance(law, Elastic)
    return law.in_space().tensor()[:2, :2, 2, 2]


def hoop_terms(
    tip: Tip, duals: Sequence[Mode], cutoff: Cutoff, rule: Rule, bent: np.ndarray
) -> Iterator[Term]:
    """What the identity's own `rule` misses of the term; and the logarithms that it brings.

    `bent` are this rank's facets in the support that leave the wedge's rays.
    """
    count, fields = len(duals), TipFields(tip, with_imaginary_parts(duals))
    stresses = np.array([hoop_stress(law) for law in tip.material.laws])
    length, sums = cutoff.radius or tip.reach, np.zeros((3, count), complex)

    def g(batch: Batch) -> np.ndarray:
        # (field, cell, point) from (cell, i, j) and (field, i, j, cell, point)
        own = np.einsum(
            "cij,kijcq->kcq", stresses[tip.material.sector(batch.cells)], fields(batch)[1]
        )
        return as_complex(own, count) * batch.dx

    ring = cutoff.varies()
    for place, entities in (
        ("ring", cutoff.cells[ring]),
        ("plateau", cutoff.cells[~ring]),
        ("crossed", bent),
    ):
        for batch in rule(entities, 0 * entities, place):
            (q,), (slope,) = cutoff(batch)
            inside = batch.facet is None
            outflow = (batch.x * (-slope if inside else q * batch.normal)).sum(axis=0)
            factors = q * inside, outflow, outflow * np.log(np.hypot(*batch.x) / length)
            sums += np.einsum("fcq,kcq->fk", np.array(np.broadcast_arrays(*factors)), g(batch))
    taken, outflow, logarithmic = tip.bvp.comm.allreduce(sums)
    margin = 1 + np.array([dual.exponent for dual in duals])
    resonant = abs(margin) < RESONANT
    finite = np.where(resonant, logarithmic, outflow / np.where(resonant, 1, margin))
    weights = -np.r_[finite - taken, np.zeros(count), outflow * resonant].real / tip.x[0]
    batch = tip.place()
    yield Term(
        SOLUTION, batch, 0, np.outer(weights, [1, 0])[..., None, None] * np.ones(batch.dx.shape)
    )
