"""Accurate numbers from DOLFINx solutions, by Babuška–Miller extraction."""

from . import _stack, blocks, fatigue, plot, specimens  # noqa: F401
from .accuracy.converge import converge
from .accuracy.estimate import estimate
from .accuracy.extrapolation import extrapolate
from .accuracy.p_extension import p_extension
from .accuracy.sensitivity import sensitivity
from .errors import AccuracyWarning, ExtractionError
from .extraction.corners.coefficients import CornerCoefficients
from .extraction.corners.j_integral import JIntegral
from .extraction.corners.stress_intensity import StressIntensity
from .extraction.fronts.extractor import CrackFront
from .extraction.points.extractors import PointGradient, PointHessian, PointStress, PointValue
from .extraction.resultants.extractors import BoundaryFlux, Reaction, SectionFlux, SectionForce
from .formulation.anisotropic import Anisotropic, Orthotropic
from .formulation.materials import Isotropic
from .formulation.nonlinear import Hyperelastic, RambergOsgood
from .growth.grow import grow
from .growth.weight_function import weight_function
from .meshing.cracks import open_crack
from .meshing.cutting import cut_crack
from .meshing.grading import grade
from .meshing.reading import read_mesh
from .meshing.storing.save import write_mesh
from .problems.elasticity import Elasticity
from .problems.poisson import Poisson
from .ranks import abort_on_error

__all__ = [
    "AccuracyWarning",
    "Anisotropic",
    "BoundaryFlux",
    "CornerCoefficients",
    "CrackFront",
    "Elasticity",
    "ExtractionError",
    "Hyperelastic",
    "Isotropic",
    "JIntegral",
    "Orthotropic",
    "PointGradient",
    "PointHessian",
    "PointStress",
    "PointValue",
    "Poisson",
    "RambergOsgood",
    "Reaction",
    "SectionFlux",
    "SectionForce",
    "StressIntensity",
    "abort_on_error",
    "blocks",
    "converge",
    "cut_crack",
    "estimate",
    "extrapolate",
    "fatigue",
    "grade",
    "grow",
    "open_crack",
    "p_extension",
    "plot",
    "read_mesh",
    "sensitivity",
    "specimens",
    "weight_function",
    "write_mesh",
]
