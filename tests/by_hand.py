"""Models whose every term is set by hand and is far from level, so that none goes untested."""

import numpy as np
import torch

import torch_sgphp as sg
from torch_sgphp.inference.settling import settle_effects
from torch_sgphp.nn.effects.axes import NumberAxis
from torch_sgphp.nn.feedback.parts import parts_for

END, SUPPORT, VARIABLES = 9.0, 2.0, 4


def events(sequences=2, *, types=None, end=END, seed=0):
    """About one event a unit of time, with the mark `size` and the covariate `x`."""
    random = np.random.default_rng(seed)
    ends = end - np.arange(sequences) % 2 * end / 3
    times = [np.sort(random.uniform(0, last, int(last) + 1)) for last in ends]
    data = sg.EventSequences.from_arrays(
        times,
        end=ends,
        types=[np.arange(len(t)) % types for t in times] if types else None,
        marks={"size": [random.random(len(t)) for t in times]},
    )
    return data.with_covariates({"time": [0, 2.2, 5.1], "x": [0.0, 2.0, 1.0]})


def built(seed=0, **arguments):
    """A model with a small posterior spread on `VARIABLES` variables, of which two are shared."""
    clock = {} if "period" in arguments else {"window": 2 * END}
    model = sg.SGPHP(**{"support": SUPPORT} | clock | arguments)
    generator, count = torch.Generator().manual_seed(seed), model.num_types or 1

    def uniform(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    def loadings(shape):
        return 0.05 * (uniform(*shape[:-1], 1, VARIABLES) - 0.5).expand(*shape, -1)

    def wave(curve, height, depth):
        angle = torch.linspace(0, 2 * torch.pi, curve.axis.nodes) + 6 * uniform(
            *curve.batch_shape, 1
        )
        curve.values = height * (depth * angle.sin()).exp()
        curve.loadings = curve.values[..., None] * loadings(curve.values.shape)

    settle_effects(model, events(4, types=model.num_types))
    if kinds := model.settings.feedback:
        feedback, many = model.effects.feedback, torch.full((64,), 200)
        feedback.rates.fill_(1 / count)
        feedback.start(
            parts_for(kinds, many, types=count, marks=bool(model.mark_effects), clock=True)
        )
        feedback.scale = 0.8 + 0.4 * uniform(*feedback.scale.shape)
        feedback.loadings = loadings(feedback.scale.shape)
        for curve in feedback.curves:
            high = model.baseline.axis.length if curve.part.kind in ("clock", "start") else 4.0
            curve.place(NumberAxis(0.0, high, nodes=curve.part.nodes))
            curve.usage.fill_(1 / curve.axis.nodes)
    wave(model.baseline, 0.7 * model.baseline.axis.length / count, 0.4)
    wave(model.trigger, 0.35 / count, 0.6)
    for effect in model.effects.values():
        wave(effect, 1.0, 0.15)
    if model.settings.links is not None:
        model.trigger.values *= model.allowed_links[..., None]
        model.trigger.loadings *= model.allowed_links[..., None, None]
        for curve in (effect for name, effect in model.effects.items() if name.endswith("by_type")):
            curve.values = curve.values.where(model.allowed_links[..., None], 1.0)
            curve.loadings *= model.allowed_links[..., None, None]
    if model.levels is not None:
        model.levels.concentration = 2 + 2 * uniform(*model.levels.concentration.shape)
    if model.wandering is not None:
        model.wandering.spread = 0.4 + 0.4 * uniform(*model.wandering.spread.shape)
        model.wandering.duration = 3 + 4 * uniform(*model.wandering.duration.shape)
    if model.spreads is not None:
        model.spreads.shared.fill_(2)
    return model


def member(batch, index):
    """One model of a batch, as a model of its own."""
    model = sg.SGPHP(**vars(batch.given) | {"batch_shape": (), "pooling": None})
    state, count = {}, batch.num_types or 1
    for key, value in batch.state_dict().items():
        name = key.rpartition(".")[2]
        if key in ("effects.feedback.scale", "effects.feedback.loadings"):
            value = value[index * count : (index + 1) * count]
        elif name == "samples":
            value = value[:, index]
        elif name not in ("_extra_state", "usage", "rates", "kept") and key.startswith(
            ("baseline", "trigger", "effects", "wandering")
        ):
            value = value[index]
        if not key.startswith("spreads"):
            state[key] = value
    model.load_state_dict(state)
    return model
