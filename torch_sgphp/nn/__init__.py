"""The model and the modules it is made of."""

from torch_sgphp.nn.axes import LinearAxis, LogAxis, PeriodicAxis
from torch_sgphp.nn.branching import Branching
from torch_sgphp.nn.covariances import Covariance, Matern32, Matern52, SquaredExponential
from torch_sgphp.nn.marked_poisson import MarkedPoissonQuadrature
from torch_sgphp.nn.polya_gamma import PolyaGamma
from torch_sgphp.nn.rate import SigmoidGPRate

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
