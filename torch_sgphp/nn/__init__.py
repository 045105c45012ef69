"""The model and the modules it is made of."""

from torch_sgphp.nn.curves.rate import SigmoidGPRate
from torch_sgphp.nn.gp.axes import LinearAxis, LogAxis, PeriodicAxis
from torch_sgphp.nn.gp.covariances import Covariance, Matern32, Matern52, SquaredExponential
from torch_sgphp.nn.gp.marked_poisson import MarkedPoissonQuadrature
from torch_sgphp.nn.gp.polya_gamma import PolyaGamma
from torch_sgphp.nn.likelihood.branching import Branching

__all__ = [
    "Branching",
    "Covariance",
    "LinearAxis",
    "LogAxis",
    "MarkedPoissonQuadrature",
    "Matern32",
    "Matern52",
    "PeriodicAxis",
    "PolyaGamma",
    "SigmoidGPRate",
    "SquaredExponential",
]
