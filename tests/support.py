"""Small fits and comparisons that the tests of the model and of inference share."""

import warnings

import torch

import torch_sgphp as sg
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.preparation import prepare
from torch_sgphp.inference.run import Run

# For the tests that do not turn on how finely a curve is resolved: it halves a small fit's time.
FEW = {"baseline": sg.GP(nodes=17), "trigger": sg.GP(nodes=17)}


def fitted(data, options=None, **arguments):
    """A model of the paper's cases' geometry, unless told otherwise, and its report."""
    model = sg.SGPHP(**{"window": 100.0, "support": 6.0} | arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model, sg.fit(model, data, progress=False, **options or {})


def distance(first, second):
    """The largest difference between two models' curves, relative to each curve's maximum."""
    pairs = ((first.baseline, second.baseline), (first.trigger, second.trigger))
    return max(float((a.values - b.values).abs().max() / b.values.max()) for a, b in pairs)


NETWORK = torch.tensor([[0.3, 0.0, 0.2], [0.25, 0.2, 0.0], [0.0, 0.3, 0.0]], dtype=torch.float64)


def network(sequences, seed=0):
    """Three types, with absent links and with links that act after a delay of 3."""

    def mu(t):
        t = torch.as_tensor(t)
        return torch.stack([0.5 + 0.3 * (t / 16).sin(), 0.4 + 0 * t, 0.3 + t / 300])

    def phi(lag):
        lag = torch.as_tensor(lag)
        prompt, delayed = 2 * (-2 * lag).exp(), (-2 * (lag - 3) ** 2).exp() * (2 / torch.pi) ** 0.5
        is_delayed = torch.tensor([[0, 0, 1], [1, 0, 0], [0, 1, 0]], dtype=torch.bool)
        return NETWORK[..., None] * torch.where(is_delayed[..., None], delayed, prompt)

    return sg.simulate((mu, phi), sequences=sequences, window=100.0, support=6.0, seed=seed)


def run_of(model, data, **options):
    """A fit that has not yet taken a step."""
    prepare(model, data, Options(**options))
    return Run(model, data, Options(**options))
