"""Exponents and eigenfunctions of elastic wedges."""

from itertools import combinations_with_replacement, pairwise

import numpy as np
import pytest

from dolfinx_extract.fields.elastic_wedge import ElasticWedge
from dolfinx_extract.fields.exponents import EDGES
from dolfinx_extract.fields.hooke import Hooke

pytestmark = pytest.mark.serial
LAW = Hooke(2, (0.3 / 1.3 / 0.4, 0.5 / 1.3))
KAPPA = 1.8


def exponents(degrees, edges, count):
    return np.array(
        [pair.exponent for pair in ElasticWedge(LAW, np.radians(degrees), edges).terms(count)]
    )


KNOWN = [
    (270, ("free", "free"), [0.544483736782, 0.908529189846]),
    (330, ("free", "free"), [0.501453008714, 0.598191849614]),
    (225, ("free", "free"), [0.673583432147, 1.302085955568]),
    (90, ("clamped", "free"), [0.7111729330]),
    (180, ("free", "clamped"), [0.5 + 0.0935491532j, 0.5 - 0.0935491532j]),
]


@pytest.mark.parametrize(("degrees", "edges", "exact"), KNOWN)
def test_known_exponents(degrees, edges, exact):
    np.testing.assert_allclose(exponents(degrees, edges, len(exact)), exact, rtol=0, atol=1e-10)


CHARACTERISTIC = {
    ("free", "free"): lambda z, w: (np.sin(z * w) ** 2 - z**2 * np.sin(w) ** 2) / (z - 1),
    ("clamped", "clamped"): lambda z, w: KAPPA**2 * np.sin(z * w) ** 2 - z**2 * np.sin(w) ** 2,
    ("clamped", "free"): lambda z, w: (
        KAPPA * np.sin(z * w) ** 2 + z**2 * np.sin(w) ** 2 - (KAPPA + 1) ** 2 / 4
    ),
    ("sliding", "free"): lambda z, w: np.sin(2 * z * w) + z * np.sin(2 * w),
    ("clamped", "sliding"): lambda z, w: KAPPA * np.sin(2 * z * w) - z * np.sin(2 * w),
    ("sliding", "sliding"): lambda z, w: np.sin((z - 1) * w) * np.sin((z + 1) * w),
}


@pytest.mark.parametrize("edges", CHARACTERISTIC)
@pytest.mark.serial
def test_no_root_is_skipped(edges):
    """The argument principle counts the roots of Williams' (1952) characteristic equations."""
    for degrees in [*np.arange(20, 360, 7 if edges == ("free", "free") else 31), 257.4, 359.9, 360]:
        opening, roots = np.radians(degrees), exponents(degrees, edges, 9)
        last = 4 + np.diff(roots.real)[4:].argmax()
        low, high, tall = 1e-4, roots.real[last : last + 2].mean(), 12 / opening
        corners = [
            low - 1j * tall,
            high - 1j * tall,
            high + 1j * tall,
            low + 1j * tall,
            low - 1j * tall,
        ]
        t = (1 + np.sinh(np.linspace(-9, 9, 3001)) / np.sinh(9)) / 2
        path = np.concatenate([a + (b - a) * t for a, b in pairwise(corners)])
        phase = np.unwrap(np.angle(CHARACTERISTIC[edges](path, opening)))
        assert round((phase[-1] - phase[0]) / (2 * np.pi)) == last + 1, degrees


@pytest.mark.parametrize("edges", list(combinations_with_replacement(EDGES, 2)))
@pytest.mark.parametrize("degrees", [77, 180, 270, 360])
def test_fields_meet_their_conditions_and_pair_with_their_duals(degrees, edges):
    wedge = ElasticWedge(LAW, np.radians(degrees), edges)
    pairs = wedge.terms(6)
    theta = np.array([[0, wedge.opening]])
    radial = np.array([np.cos(theta), np.sin(theta)])
    for modes in [pair.field for pair in pairs], [pair.dual for pair in pairs]:
        u, gradient = wedge.evaluate(modes, theta)
        for i, edge in enumerate(edges):
            frame = np.array([radial[:, 0, i], [-radial[1, 0, i], radial[0, 0, i]]])
            held = np.where(
                EDGES[edge],
                u[..., 0, i] @ frame.T,
                LAW.flux_at(gradient)[..., 0, i] @ frame[1] @ frame.T,
            )
            assert abs(held).max() < 1e-9 * max(abs(gradient).max(), 1)
    products = wedge.pairing([pair.field for pair in pairs], [pair.dual for pair in pairs])
    np.testing.assert_allclose(products, np.eye(6), atol=1e-8)
