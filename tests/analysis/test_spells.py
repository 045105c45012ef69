"""Scores, filters and draws with spells, against sums over every path of the levels."""

import copy

import numpy as np
import pytest
import torch

import torch_sgphp as sg
from tests.oracle_spells import level_states, transition
from torch_sgphp.analysis import causes, event_scores, goodness_of_fit, intensity
from torch_sgphp.baselines import log_likelihood

TIMES, TYPES = [0.4, 1.1, 2.5, 2.9, 3.0, 4.6, 5.5, 5.9], [0, 1, 1, 0, 1, 0, 0, 1]


def every_path(model, data, terms, kind, until):
    """The weight of each path of one type's levels over three spells, and those levels."""
    chance, values = level_states(24, 0.7)
    own_chance, own = level_states(8, 3**-0.5) if model.levels else (np.ones(1), np.ones(1))
    move = transition(model.spells / 5.0)
    u, *j = np.indices((len(own), 25, 25, 25)).reshape(4, -1)
    levels = own[u] * values[np.array(j)]
    edges = np.minimum(model.spells * np.arange(4), until)
    expected = np.diff(model.baseline.integral(edges).view(-1, 4)[kind].numpy())
    weight = own_chance[u] * chance[j[0]] * move[j[0], j[1]] * move[j[1], j[2]]
    weight = weight * np.exp(-expected @ levels)
    for time, own_kind in zip(TIMES, TYPES, strict=True):
        if time < until and (own_kind == kind or not model.num_types):
            mu, phi = terms(model, data, 0, time)
            weight = weight * (levels[int(time // model.spells)] * mu[kind] + phi[kind].sum())
    return weight, levels


@pytest.mark.parametrize("name", ["spells", "typed spells"])
def test_levels_are_summed_out(fitted, plain_terms, name):
    model = fitted(name)[0]
    end, kinds = 2.8 * model.spells, range(model.num_types or 1)
    data = sg.EventSequences.from_arrays(TIMES, types=TYPES if model.num_types else None, end=end)
    paths = [every_path(model, data, plain_terms, kind, end) for kind in kinds]
    given = model.trigger.integral(end - data.times).view(len(kinds), len(kinds), -1).sum(0)
    offspring = given[TYPES if model.num_types else 0, range(len(TIMES))].sum()
    total = sum(np.log(weight.sum()) for weight, _ in paths) - float(offspring)
    assert model.log_likelihood(data) == pytest.approx(total, abs=1e-8)

    (weight, levels), (mu, phi) = paths[0], plain_terms(model, data, 0, TIMES[3])
    background = levels[int(TIMES[3] // model.spells)] * mu[0]
    share = np.average(background / (background + phi[0].sum()), weights=weight)
    assert causes(model, data).background_probability[3] == pytest.approx(share)

    for time in (0.2, model.spells, 5.5, end):
        weight, levels = every_path(model, data, plain_terms, kinds[-1], time)
        mu, phi = plain_terms(model, data, 0, time)
        level = np.average(levels[int(time // model.spells)], weights=weight)
        found = intensity(model, data, time).view(-1)[-1]
        assert found == pytest.approx(level * mu[-1] + phi[-1].sum())


@pytest.mark.parametrize("cut", [5.0, 11.3, "first"])
def test_history_and_the_rest_add_up(fitted, cut):
    model, data = fitted("typed spells")
    rest = data.scored_from(cut)
    total = model.log_likelihood(rest)
    torch.testing.assert_close(log_likelihood(event_scores(model, rest), rest), total)
    if cut != "first":
        total += model.log_likelihood(data.between(high=cut))
        torch.testing.assert_close(total, model.log_likelihood(data))


def test_simulated_levels_have_their_spread_and_duration(fitted):
    model = copy.deepcopy(fitted("spells")[0])
    model.baseline.values.fill_(150.0)  # 20 events a spell
    model.trigger.values.fill_(1e-12)
    data = sg.simulate(model, sequences=3000, window=12.0)
    cell = data.sequence_index * 3 + (data.times / 4).long()
    counts = cell.bincount(minlength=9000).view(-1, 3).double()
    (chance, values), found = level_states(24, 0.7), (counts.T.cov() - 20 * torch.eye(3)) / 400
    assert counts.mean() == pytest.approx(20, rel=0.03)
    for lag in range(3):
        covariance = (chance * values) @ transition(lag * 4 / 5) @ values - 1
        assert found.diagonal(lag).mean() == pytest.approx(covariance, abs=0.04)


def test_one_long_simulated_sequence_fits_its_model(fitted):
    model = fitted("typed spells")[0]
    data = sg.simulate(model, window=1500.0)
    assert goodness_of_fit(model, data).p_value > 0.01


def test_a_forecast_from_the_end_of_a_spell_moves_on_to_the_next(fitted):
    model = fitted("spells")[0]
    history = sg.EventSequences.from_arrays(np.linspace(0.1, 3.0, 30), end=4.0)
    found = sg.forecast(model, history, 0.3, samples=8000, uncertainty=False)
    history.end += 0.3
    spent = sg.analysis.compensator(model, history, [4.0, 4.3]).diff()
    assert found.next_time.isinf().double().mean() == pytest.approx(np.exp(-float(spent)), abs=0.02)
