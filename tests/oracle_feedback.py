"""The intensity of a model with feedback, from its public curves, one instant at a time."""

import itertools

import numpy as np
from scipy import special

from tests.oracle_spells import level_states, transition


def curve(model, name, x):
    """(target, source or 1) values, or ones if the model has no such curve."""
    count = model.num_types or 1
    if name not in model.effects:
        return np.ones((count, count if name.endswith("by_type") else 1))
    sources = count if name.endswith("by_type") else 1
    return model.effects[name](x).numpy().reshape(count, sources, *np.shape(x))


def intensity(model, sequence, times):
    """(K, n) in one sequence, at times that have the same events before them."""
    return components(model, sequence, times).sum(0)


def components(model, sequence, times):
    """(2, K, n) its background and its triggered part, at a level of 1."""
    count, rates = model.num_types or 1, model.feedback.rates.numpy()
    events, start = sequence.times.numpy(), float(sequence.start)
    earlier = events < times[0]
    assert (events < times[-1]).sum() == earlier.sum()
    types = np.zeros(len(events), int) if sequence.types is None else sequence.types.numpy()
    types, lags, age = types[earlier], times[:, None] - events[earlier], times - start

    def effect(name, x, source=0):
        found = curve(model, name, x)[:, source]
        return found if found.ndim == 2 else found[:, None]

    def since(back):
        return lags[:, -back] if back <= len(types) else age

    factor = model.feedback.scale.numpy()[:, [min(len(types), 1)]] * effect("since_start", age)
    factor = factor * effect("events_so_far", np.full_like(age, len(types)))
    if len(types):
        factor = factor * effect("since_last", since(1))
        factor = factor * effect("since_last_by_type", since(1), types[-1])
        for back in (2, 4, 8):
            factor = factor * effect(f"since_last_{back}", since(back))
        tiny = 1e-4 * 0.25 / rates.sum()
        for back in (3, 7):
            ratio = (since(1) + tiny) / ((since(back + 1) - since(1)) / back + tiny)
            factor = factor * effect(f"pause_{back}", ratio)
        usual, between = 1 / rates.sum(), np.diff(events[earlier])[::-1]
        before = types[-2::-1][:15]
        held = {f"gap_{back}": np.r_[between, usual, usual][back - 1] for back in (1, 2)}
        for back in (1, 2):
            ratio = (since(1) + usual / 200) / (held[f"gap_{back}"] + usual / 200)
            factor = factor * effect(f"gap_ratio_{back}_by_type", ratio, types[-1])
        for name, kind in (("pace", types[-1]), ("pace_2", types[-2:][0])):
            alike = between[:15][before == kind]
            held[name] = np.prod(alike / usual + 0.03) ** (1 / (len(alike) + 2))
        expected = len(before) * rates[types[-1]] / rates.sum()
        held["repeats"] = (1 + (before == types[-1]).sum()) / (1 + expected)
        power = np.tanh(np.log(since(1) / usual) / 2)
        for name, x in (held | {"events_so_far": float(len(types))}).items():
            factor = factor * effect(f"{name}_by_type", x, types[-1])
            factor = factor * effect(f"{name}_tilt_by_type", x, types[-1]) ** power
    for gaps in (0.25, 2, 16, 128):
        span = gaps / rates.sum()
        counts = np.stack([np.exp(-lags[:, types == k] / span).sum(1) for k in range(count)])
        counts = counts + rates[:, None] * span * np.exp(-age / span)
        factor = factor * effect(f"recent_{gaps}", (1 + counts.sum(0)) / (1 + gaps))
        for name in model.settings.marks:
            weight = curve(model, name, sequence.marks[name].numpy()[earlier])[:, 0].mean(0)
            weighted = np.exp(-lags / span) @ weight + gaps * np.exp(-age / span)
            factor = factor * effect(f"recent_{gaps}_marks", weighted / counts.sum(0))
        for k in range(count):
            usual = 1 + rates[k] * span
            factor = factor * effect(f"recent_{gaps}_by_type", (1 + counts[k]) / usual, k)

    clock = times - float(sequence.origin)
    if model.period:
        clock = (times + float(sequence.phase)) % model.period
    background = model.baseline(clock).numpy().reshape(count, -1)
    for name in model.settings.covariates:
        steps = sequence.covariates[name]
        held = np.searchsorted(steps.times.numpy(), times + float(steps.shift), "right") - 1
        background = background * effect(name, steps.values.numpy()[held])
    phi = model.trigger(lags).numpy().reshape(count, count, *lags.shape)
    phi = phi[:, types, :, np.arange(len(types))]  # (parent, target, n)
    for name in model.settings.marks:
        phi = phi * curve(model, name, sequence.marks[name].numpy()[earlier])[:, 0].T[..., None]
    factor = factor * effect("fine_clock", clock)
    return factor * np.stack([background, effect("trigger_clock", clock) * phi.sum(0)])


def log_likelihood(model, sequence, points=400):
    """By the midpoint rule, with so many points in each gap."""
    events, scored = sequence.times.numpy(), sequence.scored.numpy()
    types = np.zeros(len(events), int) if sequence.types is None else sequence.types.numpy()
    pairs = zip(events[scored], types[scored], strict=True)
    total = sum(np.log(intensity(model, sequence, np.array([t]))[k, 0]) for t, k in pairs)
    edges = np.unique([float(sequence.scored_start), *events[scored], float(sequence.end)])
    for steps in sequence.covariates.values():
        edges = np.union1d(edges, (steps.times - steps.shift).numpy().clip(edges[0], edges[-1]))
    v = (np.arange(points) + 0.5) / points
    for left, width in zip(edges, np.diff(edges), strict=False):
        values = intensity(model, sequence, left + width * v**2).sum(0)
        total -= (values * 2 * v).mean() * width
    return total


def _states(model, kind):
    """The chance and the level of each state of one type, and its transition between spells."""
    k = None if model.levels is None else float(model.levels.concentration.view(-1)[kind])
    if not model.spells:
        nodes, weights = special.roots_genlaguerre(40, k - 1)
        return weights / weights.sum(), nodes / k, np.eye(40)
    spread, duration = (float(x.view(-1)[kind]) for x in model.wandering.buffers())
    own = level_states(8, k**-0.5) if k else (np.ones(1), np.ones(1))
    chance, level = (np.kron(*pair) for pair in zip(own, level_states(24, spread), strict=True))
    return chance, level, np.kron(np.eye(len(own[0])), transition(model.spells / duration))


def filtered(model, sequence, points=100):
    """With a latent level, a step at a time: the log-likelihood, and each event's intensity."""
    events, count = sequence.times.tolist(), model.num_types or 1
    types = [0] * len(events) if sequence.types is None else sequence.types.tolist()
    start, end = float(sequence.start), float(sequence.end)
    changes = np.arange(start, end, model.spells or np.inf)[1:]
    steps = [x for each in sequence.covariates.values() for x in each.times.tolist() if x < end]
    steps += [t + model.support for t in events if t + model.support < end]
    edges, v = (
        np.unique([start, end, *events, *changes, *steps]),
        (np.arange(points) + 0.5) / points,
    )
    chances, levels, moves = map(list, zip(*(_states(model, k) for k in range(count)), strict=True))
    total, rates = 0.0, []
    for left, right in itertools.pairwise(edges):
        both = components(model, sequence, left + (right - left) * v**2)
        background, triggered = (both * 2 * v).mean(-1) * (right - left)
        total -= triggered.sum()
        for k in range(count):
            chances[k] = chances[k] * np.exp(-background[k] * levels[k])
            if right in events and types[events.index(right)] == k:
                mu, phi = components(model, sequence, np.array([right]))[:, k, 0]
                rates.append(np.average(mu * levels[k] + phi, weights=chances[k]))
                chances[k] = chances[k] * (mu * levels[k] + phi)
            if right in changes:
                chances[k] = chances[k] @ moves[k]
    return total + sum(np.log(chance.sum()) for chance in chances), rates
