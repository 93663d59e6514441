"""The exponents and the fields of wedges of several materials."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from exact import close
from hard.composites import Crystal, Ply, Sectored
from hard.fields import Conductor, Frame, Solid

from dolfinx_extract.fields.conduction import Conduction
from dolfinx_extract.fields.hooke import Hooke
from dolfinx_extract.fields.sector_wedge import sector_wedge
from dolfinx_extract.fields.sectors import BONDED

pytestmark = pytest.mark.serial
FREE, KELLOGG = ("free", "free"), 161.4476387975881
ELASTIC_EDGES = "free", "clamped", "sliding", "guided"


def solid(E, nu=0.3):
    return Solid(E, nu, "plane_strain")


def tensor(material):
    m = 2 - isinstance(material, Conductor)
    return material.flux(np.eye(2 * m).reshape(m, 2, -1)).reshape(m, 2, m, 2)


def wedge(materials, degrees, edges):
    law = Conduction(2) if isinstance(materials[0], Conductor) else Hooke(2)
    angles = np.radians(np.r_[0, np.cumsum(degrees)]).tolist()
    return sector_wedge(law, np.array(list(map(tensor, materials))), angles, edges)


@pytest.mark.parametrize(
    ("materials", "degrees", "edges", "computed"),
    [
        ([solid(1), solid(10), solid(1)], [90, 180, 90], FREE, [0.6672265836] * 2),
        ([solid(10), solid(1)], [90, 90], FREE, [0.8015334967]),
        ([solid(10), solid(1)], [90, 270], BONDED, [0.7856547421, 0.7981111864]),
        (
            [solid(10), solid(1, 0.35), solid(4, 0.25)],
            [90, 90, 180],
            BONDED,
            [0.6899085766, 0.8667882081],
        ),
        ([solid(1), solid(10)], [180, 180], FREE, 0.5 + 0.0758117777j * np.array([1, -1])),
        (list(map(Conductor, [100, 1, 10])), [90, 90, 180], BONDED, [0.5634510349, 1.4365489651]),
        (list(map(Conductor, [KELLOGG, 1] * 2)), [90] * 4, BONDED, [0.1, 1.9]),
        ([solid(1)], [270], FREE, [0.544483736782, 0.908529189846]),
        ([solid(1)], [180], ("clamped", "free"), 0.5 + 0.0935491532j * np.array([1, -1])),
    ],
)
def test_exponents(materials, degrees, edges, computed):
    pairs = wedge(materials, degrees, edges).terms(len(computed))
    np.testing.assert_allclose([pair.exponent for pair in pairs], computed, rtol=0, atol=1e-9)


def test_a_conductivity_that_shears_the_wedge():
    k = np.array([[4.0, 1], [1, 1]])[None, None, :, None]
    own = sector_wedge(Conduction(2), k, [0, 1.5 * np.pi], ("clamped", "clamped"))
    close([pair.exponent for pair in own.terms(3)], [0.6, 1.2, 1.8], 1e-12)


def random_wedge(seed):
    rng = np.random.default_rng(seed)
    count, scalar, closed = rng.integers(1, 5), seed % 4 == 0, seed % 3 == 0

    def material():
        E, nu, angle = 10 ** rng.uniform(-1.5, 1.5), rng.uniform(0, 0.45), rng.uniform(0, 180)
        if scalar:
            return Crystal(E, rng.uniform(0.05, 0.9), np.exp(1j * angle))
        ply = Ply((E * rng.uniform(1.1, 30), E, E), E * rng.uniform(0.2, 0.7), (nu,) * 3, angle)
        return ply if rng.random() < 0.5 else solid(E, nu)

    shares, opening = rng.uniform(0.2, 1, count + closed), 360 if closed else rng.uniform(60, 360)
    edges = BONDED if closed else tuple(map(str, rng.choice(ELASTIC_EDGES[: 4 - 2 * scalar], 2)))
    return [material() for _ in shares], shares / shares.sum() * opening, edges


@pytest.mark.parametrize("seed", range(24))
def test_none_is_missed_against_the_argument_principle(seed):
    own, (low, high, top) = wedge(*random_wedge(seed)), (0.013, 3.137, 6.0)
    corners, t = [low - 1j * top, high - 1j * top, high + 1j * top, low + 1j * top], np.arange(5)
    path = np.interp(np.linspace(0, 4, 8001), t, [*corners, corners[0]])
    signs = np.linalg.slogdet(own.sectors.conditions(path))[0]
    turns = np.angle(signs[1:] / signs[:-1])
    assert abs(turns).max() < 2.5
    found = [(lam, n) for lam, n in own.sectors.exponents(high) if lam.real > low]
    count = sum(n * (1 + bool(lam.imag)) for lam, n in found if lam.imag < top)
    assert count == round(turns.sum() / (2 * np.pi))


@pytest.mark.parametrize("seed", [3, 4, 6, 9, 12])
def test_the_first_real_exponent_against_other_potentials(seed):
    materials, degrees, edges = random_wedge(seed)
    angles = np.radians(np.r_[0, np.cumsum(degrees)])
    angles[-1] = 2 * np.pi if edges == BONDED else angles[-1]
    pairs = wedge(materials, degrees, edges if edges == BONDED else FREE).terms(4)
    exact = Sectored(materials, angles, Frame()).exponent
    assert min(abs(pair.exponent - exact) for pair in pairs) < 1e-10


@pytest.mark.parametrize("seed", range(6))
def test_each_dual_picks_out_its_own_term(seed):
    own = wedge(*random_wedge(seed))
    pairs = own.terms(6)
    pairing = own.pairing([pair.field for pair in pairs], [pair.dual for pair in pairs])
    close(pairing, np.eye(6), 1e-8)
