"""Bases: the protocol, composition, and one file for each family."""

from .base import Basis
from .keplerian import FiveParameterAstrometry, Keplerian, LinearKeplerian, ThieleInnes
from .periodic import Fourier, Sinusoid
from .polynomial import BSpline, Chebyshev, Constant, Polynomial
from .profiles import GaussianLine, Template
from .tabular import Linear, Offsets

__all__ = [
    "BSpline",
    "Basis",
    "Chebyshev",
    "Constant",
    "FiveParameterAstrometry",
    "Fourier",
    "GaussianLine",
    "Keplerian",
    "Linear",
    "LinearKeplerian",
    "Offsets",
    "Polynomial",
    "Sinusoid",
    "Template",
    "ThieleInnes",
]
