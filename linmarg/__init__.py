"""Integrate linear parameters out exactly, and sample the rest.

The algebra is that of Hogg, Price-Whelan & Leistedt (2020), arXiv:2005.14199. The
public interface is the names in ``__all__``, here and in `linmarg.families`,
`linmarg.kernels`, `linmarg.orbits` and `linmarg.plot`.
"""

from . import families, kernels, orbits, plot
from ._runtime.errors import (
    FitWarning,
    ImproperPriorError,
    InputWarning,
    SamplingWarning,
    VectorizationWarning,
)
from ._runtime.threads import get_num_threads, set_num_threads
from ._version import __version__
from .bases import (
    Basis,
    BSpline,
    Chebyshev,
    Constant,
    FiveParameterAstrometry,
    Fourier,
    GaussianLine,
    Keplerian,
    Linear,
    LinearKeplerian,
    Offsets,
    Polynomial,
    Sinusoid,
    Template,
    ThieleInnes,
)
from .gaussian import Gaussian
from .likelihood import Likelihood
from .model.linear_gaussian import LeaveOneOut, LinearGaussianModel, marginalize
from .model.marginalization import Marginalization
from .noise import (
    BandedNoise,
    CeleriteNoise,
    DenseNoise,
    DiagonalNoise,
    LowRankNoise,
    Noise,
    ProcessNoise,
)
from .posterior import MarginalPosterior
from .prior import GaussianPrior
from .results.best_fit import BestFit
from .results.compare import Comparison, compare
from .results.samples import Samples
from .results.summary import Mode, Summary
from .separable.curve_fit import curve_fit
from .survey.folder import Survey
from .survey.run import run_survey
from .target.priors import UniformAngle

__all__ = [
    "BSpline",
    "BandedNoise",
    "Basis",
    "BestFit",
    "CeleriteNoise",
    "Chebyshev",
    "Comparison",
    "Constant",
    "DenseNoise",
    "DiagonalNoise",
    "FitWarning",
    "FiveParameterAstrometry",
    "Fourier",
    "Gaussian",
    "GaussianLine",
    "GaussianPrior",
    "ImproperPriorError",
    "InputWarning",
    "Keplerian",
    "LeaveOneOut",
    "Likelihood",
    "Linear",
    "LinearGaussianModel",
    "LinearKeplerian",
    "LowRankNoise",
    "MarginalPosterior",
    "Marginalization",
    "Mode",
    "Noise",
    "Offsets",
    "Polynomial",
    "ProcessNoise",
    "Samples",
    "SamplingWarning",
    "Sinusoid",
    "Summary",
    "Survey",
    "Template",
    "ThieleInnes",
    "UniformAngle",
    "VectorizationWarning",
    "__version__",
    "compare",
    "curve_fit",
    "families",
    "get_num_threads",
    "kernels",
    "marginalize",
    "orbits",
    "plot",
    "run_survey",
    "set_num_threads",
]
