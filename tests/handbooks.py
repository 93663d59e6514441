"""KI of the specimens over that of the usual handbook formulas, as functions of a/W."""

import numpy as np
from cases import TENSION, plane_strain, prepared
from scipy.special import beta

import dolfinx_extract as dxe
from dolfinx_extract import specimens

QUARTER = {
    "dirichlet": {"symmetry_x": (0, None), "symmetry_y": (None, 0)},
    "traction": {"top": (0, 1)},
}


def opening(body, **loads):
    problem = plane_strain(prepared(body, 5), **loads)
    return dxe.StressIntensity(problem, body.tips[0])(problem.solve(5)).KI


def single_edge(a):
    t = np.pi * a / 2
    formula = np.sqrt(2 * np.tan(t)) * (0.752 + 2.02 * a + 0.37 * (1 - np.sin(t)) ** 3) / np.cos(t)
    return opening(specimens.single_edge_crack(1, 4, a, size=0.25), traction=TENSION) / formula


def centre(a):
    formula = (1 - 0.025 * a**2 + 0.06 * a**4) * np.sqrt(np.pi * a / np.cos(np.pi * a / 2))
    return opening(specimens.centre_crack(2, 8, a, part="quarter", size=0.3), **QUARTER) / formula


def double_edge(a):
    t = np.pi * a / 2
    formula = (1 + 0.122 * np.cos(t) ** 4) * np.sqrt(2 * np.tan(t))
    return (
        opening(specimens.double_edge_crack(2, 8, a, part="quarter", size=0.3), **QUARTER) / formula
    )


def bend(a):
    """For a span of four widths and a unit load."""
    shape = (1.99 - a * (1 - a) * (2.15 - 3.93 * a + 2.7 * a**2)) / ((1 + 2 * a) * (1 - a) ** 1.5)
    body = specimens.three_point_bend(length=a, pad=0.02, size=0.25)
    return opening(body, pressure={"load": 50, ("support_left", "support_right"): 25}) / (
        6 * np.sqrt(a) * shape
    )


def compact(a):
    """Each pin bears on a short arc of its hole, as cos¹⁶, with a unit force."""
    formula = (2 + a) * np.polyval([-5.6, 14.72, -13.32, 4.64, 0.886], a) / (1 - a) ** 1.5

    def bearing(x):
        return 8 / beta(0.5, 9) * np.maximum(8 * (abs(x[1]) - 0.275), 0) ** 16

    body = specimens.standard_compact(length=a, size=0.2, order=3)
    return opening(body, pressure={("pin_upper", "pin_lower"): bearing}) / formula


# specimen: (whose formula, its stated accuracy, the ratio)
HANDBOOKS = {
    "single edge": ("Tada", 5e-3, single_edge),
    "centre": ("Tada", 1e-3, centre),
    "double edge": ("Tada", 5e-3, double_edge),
    "three-point bend": ("Srawley", 5e-3, bend),
    "standard compact": ("Srawley", 5e-3, compact),
}


def newman_raju(a, c, t, half_width):
    """K under a unit tension at the deepest point and the end of a surface crack with a ≤ c."""
    shape, depth = a / c, a / t
    F = 1.13 - 0.09 * shape + (0.89 / (0.2 + shape) - 0.54) * depth**2
    F += (0.5 - 1 / (0.65 + shape) + 14 * (1 - shape) ** 24) * depth**4
    F /= np.sqrt(np.cos(np.pi * c / (2 * half_width) * np.sqrt(depth)))
    deepest = F * np.sqrt(np.pi * a / (1 + 1.464 * shape**1.65))
    return deepest, deepest * (1.1 + 0.35 * depth**2) * np.sqrt(shape)
