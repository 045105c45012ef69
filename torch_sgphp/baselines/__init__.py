"""Models to compare against, behind one small protocol."""

from torch_sgphp.analysis.scores import Predictions, Scores, log_likelihood, score, scored_events
from torch_sgphp.baselines.etas import ETAS
from torch_sgphp.baselines.exponential import ExponentialHawkes
from torch_sgphp.baselines.loading import load
from torch_sgphp.baselines.mmel import MMEL
from torch_sgphp.baselines.neural.lognormal import LogNormalMixture
from torch_sgphp.baselines.neural.lstm import NeuralHawkes
from torch_sgphp.baselines.neural.transformer import TransformerHawkes
from torch_sgphp.baselines.poisson import Poisson, TimeVaryingPoisson
from torch_sgphp.baselines.protocol import Model
from torch_sgphp.baselines.sgphp import BestSGPHP
from torch_sgphp.baselines.wiener_hopf import WienerHopf

__all__ = [
    "ETAS",
    "MMEL",
    "BestSGPHP",
    "ExponentialHawkes",
    "LogNormalMixture",
    "Model",
    "NeuralHawkes",
    "Poisson",
    "Predictions",
    "Scores",
    "TimeVaryingPoisson",
    "TransformerHawkes",
    "WienerHopf",
    "load",
    "log_likelihood",
    "score",
    "scored_events",
]
