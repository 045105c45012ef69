"""Open a saved baseline."""

import os
from pathlib import Path

from torch_sgphp.baselines import storage
from torch_sgphp.baselines.base import Baseline
from torch_sgphp.baselines.etas import ETAS
from torch_sgphp.baselines.exponential import ExponentialHawkes
from torch_sgphp.baselines.inputs import Coding
from torch_sgphp.baselines.mmel import MMEL
from torch_sgphp.baselines.neural.features import Features
from torch_sgphp.baselines.neural.lognormal import LogNormalMixture
from torch_sgphp.baselines.neural.lstm import NeuralHawkes
from torch_sgphp.baselines.neural.transformer import TransformerHawkes
from torch_sgphp.baselines.poisson import Poisson, Profile, TimeVaryingPoisson
from torch_sgphp.baselines.spatial.likelihood import Parameters
from torch_sgphp.baselines.spatial.region import Region
from torch_sgphp.baselines.wiener_hopf import WienerHopf
from torch_sgphp.data.projection import Projection

_CLASSICAL = (Poisson, TimeVaryingPoisson, ExponentialHawkes, ETAS, WienerHopf, MMEL)
_NEURAL = (NeuralHawkes, TransformerHawkes, LogNormalMixture)
_PARTS = (Coding, Features, Parameters, Profile, Projection, Region)


def load(path: str | os.PathLike[str]) -> Baseline:
    """Read the file that a baseline's `save` wrote, onto the CPU. No code from the file is run."""
    return storage.read(Path(path).expanduser(), (*_CLASSICAL, *_NEURAL, *_PARTS))
