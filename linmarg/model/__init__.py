"""The linear Gaussian model: its parts bound together, and what it can compute."""

from .linear_gaussian import LeaveOneOut, LinearGaussianModel, marginalize
from .marginalization import Marginalization

__all__ = ["LeaveOneOut", "LinearGaussianModel", "Marginalization", "marginalize"]
