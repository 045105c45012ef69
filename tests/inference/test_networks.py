"""Many types: the `links` mask, the screening of links, and subproblems."""

import functools

import pytest
import torch

import torch_sgphp as sg
from tests.support import FEW, NETWORK, distance, fitted, network, run_of
from torch_sgphp.analysis import causes
from torch_sgphp.inference import subproblems
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.run import Run

TYPES = 14
EYE = torch.eye(TYPES, dtype=torch.float64)
DELAYED = 0.3 * EYE.roll(1, 0)
DELAYED[0, 2:8] = 0.25  # Type 0 has many sources, and so a subproblem of its own.
DELAYED[1, 0] = 0
TRUTH = 0.3 * EYE + DELAYED


@functools.cache
def ring(sequences=40, seed=0):
    def phi(lag):
        delayed = DELAYED[..., None] * 1.6 * (-8 * (lag - 3) ** 2).exp()
        return 0.6 * EYE[..., None] * (-2 * lag).exp() + delayed

    return sg.simulate(
        ([0.08] * TYPES, phi), sequences=sequences, window=100.0, support=6.0, seed=seed
    )


@pytest.fixture(scope="module")
def model():
    return fitted(ring(), num_types=TYPES)[0]


def test_screening_keeps_the_true_links_and_few_others(model):
    assert torch.equal(model.link_probability() > 0.5, TRUTH > 0)
    assert model.trigger.kept.sum() <= (TRUTH > 0).sum() + 6
    assert (model.branching_matrix() - TRUTH).abs().max() < 0.15
    low, high = model.branching_matrix_interval()
    assert ((low <= TRUTH) & (high >= TRUTH))[TRUTH > 0].double().mean() > 0.7
    assert not model.branching_matrix()[~model.trigger.kept].any()
    assert (model.link_probability() > 0).all()
    assert model.branching_matrix_interval(0.9999)[1][~model.trigger.kept].any()


def test_a_network_scores_as_a_sum_over_pairs(model):
    one = ring(1, seed=1)
    lag, pair = one.times[:, None] - one.times, (one.types[:, None], one.types)
    every = torch.arange(one.num_events)
    phi = model.trigger(lag)[*pair, every[:, None], every] * (lag > 0)
    intensity = model.baseline(one.times)[one.types, every] + phi.sum(1)
    offspring = model.trigger.integral(100 - one.times)[:, one.types, every].sum()
    expected = intensity.log().sum() - model.baseline.integral(100.0).sum() - offspring
    assert float(model.log_likelihood(one)) == pytest.approx(float(expected), abs=1e-8)


def test_a_network_is_saved_drawn_from_and_forecast(model, tmp_path):
    model.save(tmp_path / "model.pt")
    loaded, lags = sg.load(tmp_path / "model.pt"), torch.tensor([0.1, 3.0])
    torch.testing.assert_close(loaded.branching_ratio_interval(), model.branching_ratio_interval())
    drawn = loaded.trigger.axis.interpolate(loaded.draw(300).trigger, lags)
    low, high = loaded.trigger.interval(lags)
    assert not drawn[:, ~model.trigger.kept].any() and not high[~model.trigger.kept].any()
    inside = ((low <= drawn) & (drawn <= high)).double().mean(0)
    assert float(inside[..., 0].diagonal().mean()) == pytest.approx(0.9, abs=0.05)
    held = ring(8, seed=2)
    ahead = sg.forecast(loaded, held.between(high=50.0), 50.0, samples=20)
    assert float(ahead.mean.sum()) == pytest.approx(held.between(low=50.0).num_events, rel=0.15)
    assert causes(loaded, held).background_probability.isfinite().all()


def test_subproblems_and_rounds_do_not_change_the_answer(monkeypatch):
    arguments, options = {"num_types": TYPES, "links": TRUTH > 0} | FEW, {"precision": "float64"}
    monkeypatch.setattr(subproblems, "_IDLE_SLOTS", 1000)
    whole = fitted(ring(6), options, **arguments)[0]
    monkeypatch.setattr(subproblems, "_IDLE_SLOTS", 0)
    options["memory_budget"] = 5e6
    first = run_of(parts := sg.SGPHP(100.0, 6.0, **arguments), ring(6), **options)
    assert len(first.rounds) > 1 and first.rounds[0][0].targets == [0]
    for _ in range(30):
        first.step()
    Run(parts, ring(6), Options(**options), restored=first.state_dict()).finish()
    assert distance(parts, whole) < 0.02


GIBBS = {"chains": 2, "warmup": 4, "draws": 8, "max_passes": 4}


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ({"inference": "em", "levels": True}, {"tolerance": 0.1, "minibatch": 2}),
        ({"marks": ["m"], "spells": 25.0, "support": "auto"}, {"max_passes": 4}),
        ({"batch_shape": (4,)}, {"max_passes": 4}),
        ({"batch_shape": (4,), "pooling": "partial"}, {"max_passes": 4}),
        ({"inference": "gibbs"}, GIBBS),
    ],
    ids=str,
)
def test_a_link_that_is_not_allowed_is_zero_in_every_kind_of_fit(arguments, options):
    data, links = network(4), NETWORK > 0
    data.marks = {"m": data.times * 1e3 % 1}
    model = fitted(data, options, num_types=3, links=links, **FEW | arguments)[0]
    low, high = model.branching_matrix_interval()
    for found in (model.branching_matrix(), high, model.link_probability()):
        assert not found[..., ~links].any() and (found[..., links] > 0).all()
    assert low.isfinite().all() and model.log_likelihood(data).isfinite().all()
    assert not model.draw(2).trigger[..., ~links, :].any()


def test_a_mask_gives_the_fit_of_a_model_without_those_sources():
    data, exact = network(20), {"precision": "float64"}
    masked = fitted(data, exact, num_types=3, links=torch.eye(3), inference="em")[0]
    kept = data.types == 0
    own = [
        times[kept.numpy()[a:b]]
        for times, a, b in zip(data.to_arrays(), data.offsets, data.offsets[1:], strict=False)
    ]
    alone = fitted(sg.EventSequences.from_arrays(own, end=100.0), exact, inference="em")[0]
    torch.testing.assert_close(masked.trigger.values[0, 0], alone.trigger.values, rtol=0, atol=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_types": 5000}, "at most 1,000, got 5,000, whose links would take 55 GB: merge"),
        ({"num_types": 3, "links": [[1, 0], [0, 1]]}, "for each of num_types=3, got 2"),
        ({"num_types": 2, "links": [[0.3, 0], [0, 1]]}, "True and False"),
        ({"num_types": 2, "links": [True, False]}, r"got shape \(2,\)"),
        ({"num_types": 300, "inference": "gibbs"}, r"90,000 links at once need about [\d,]+ GB"),
        ({"num_types": 300, "inference": "gibbs", "support": "auto"}, "drops dead links itself"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_work_is_refused_with_its_cost(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted(network(8), **arguments)
