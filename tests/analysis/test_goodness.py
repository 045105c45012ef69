import copy

import numpy as np
import pytest
import torch
from scipy import stats

import torch_sgphp as sg
from torch_sgphp.analysis import CASES, Case, event_scores, ks_test

SHORT = Case(1.0, lambda x: np.exp(-2 * x), 1.5, 1.5)


def test_tails_are_carried_over_empty_sequences():
    fit = ks_test([1.0, 2.0, 0.5], [0.1, 0.2, 0.3, 0.4], [0, 2, 0, 1])
    assert fit.residuals.tolist() == pytest.approx([1.1, 2.0, 1.0])
    assert (fit.events, fit.expected_events) == (3, pytest.approx(4.5))


def test_p_values_are_uniform_on_many_short_sequences():
    data = SHORT.simulate(150 * 200)
    sets = [data[i : i + 200] for i in range(0, len(data), 200)]
    p_values = [sg.goodness_of_fit(SHORT.process, part).p_value for part in sets]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert stats.kstest(event_scores(SHORT.process, sets[0]).compensator, "expon").pvalue < 1e-3


def test_rejects_poisson_on_hawkes_data():
    data = CASES[1].simulate(30)
    poisson = Case(data.num_events / 3000, 0, 100.0, 6.0)
    assert sg.goodness_of_fit(poisson.process, data).p_value < 1e-6


def test_wrong_types_show_only_by_type():
    data = Case([1.0, 2.0], 0, 500.0, 1.0).simulate(1)
    fit = sg.goodness_of_fit(Case([2.0, 1.0], 0, 500.0, 1.0).process, data)
    assert fit.p_value > 0.01
    assert [part.p_value < 1e-6 for part in fit.by_type.values()] == [True, True]


def test_qq_band_covers_each_order_statistic():
    gaps = torch.as_tensor(np.random.default_rng(0).exponential(size=(2000, 50)))
    qq = ks_test(gaps[0], [0.0], [50]).qq(0.9)
    ordered = gaps.sort().values
    assert torch.equal(qq.observed, ordered[0])
    covered = ((qq.low < ordered) & (ordered < qq.high)).double().mean(0)
    assert covered.numpy() == pytest.approx(0.9, abs=0.03)
    thinned = ks_test(gaps.view(-1), [0.0], [100_000]).qq(points=100)
    assert len(thinned.observed) <= 100
    assert thinned.observed[-1] == gaps.max()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], [1.0], [0]), "no events"),
        (([1.0], [1.0], [2]), r"shapes \(2,\) and \(1,\)"),
        (([np.nan], [1.0], [1]), "compensator must not be negative or NaN"),
    ],
)
def test_bad_increments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ks_test(*arguments)


def test_passes_on_the_models_cautions(fitted):
    model, data = copy.deepcopy(fitted("plain"))
    model.trigger.values.fill_(1.5)
    with pytest.warns(UserWarning, match="support|explosive"):
        fit = sg.goodness_of_fit(model, data)
    assert list(fit.warnings) == model.cautions()
