"""Combinations of terms against independent answers, on models that are set by hand."""

import numpy as np
import pytest
import torch
from matplotlib import pyplot

import torch_sgphp as sg
from tests import by_hand, oracle_feedback
from torch_sgphp import analysis
from torch_sgphp.analysis.conditional import conditioned
from torch_sgphp.nn.effects.mark import Mark

pytestmark = pytest.mark.filterwarnings("ignore")

FEEDBACK, SPELLS = {"feedback": True}, {"spells": 2.5}
TYPES, EFFECTS = {"num_types": 2}, {"marks": ["size"], "covariates": ["x"]}
BATCH, LINKS = {"batch_shape": (2,)}, TYPES | {"links": [[True, False], [True, True]]}
PARTIAL, LEVELS = BATCH | {"pooling": "partial"}, {"levels": True}
PAIRS = {
    "feedback, levels": FEEDBACK | LEVELS | TYPES,
    "feedback, spells": FEEDBACK | SPELLS | EFFECTS,
    "feedback, spells, levels": FEEDBACK | SPELLS | LEVELS,
    "feedback, links": FEEDBACK | LINKS,
    "feedback, batch": FEEDBACK | BATCH | TYPES | EFFECTS,
    "feedback, partial": FEEDBACK | PARTIAL,
    "spells, batch": SPELLS | BATCH | TYPES,
    "spells, partial": SPELLS | PARTIAL | EFFECTS,
    "feedback, spells, links, batch": FEEDBACK | SPELLS | LINKS | BATCH,
}


def pairs(*words):
    """Run a test on the model and the data of each combination that has one of these words."""
    names = [name for name in PAIRS if not words or any(word in name for word in words)]
    return pytest.mark.parametrize("pair", names, indirect=True)


@pytest.fixture
def pair(request):
    model = by_hand.built(**PAIRS[request.param])
    return model, by_hand.events(types=model.num_types)


def test_a_model_lists_its_terms():
    model = by_hand.built(feedback=["clock", "start"], **SPELLS | EFFECTS | PARTIAL | TYPES)
    assert {term.name: (term.component, term.shared_by) for term in model.terms} == {
        "baseline": ("background", "type"),
        "trigger": ("triggered", "type"),
        "x": ("background", "type"),
        "size": ("triggered", "type"),
        "fine_clock": ("outer", "type"),
        "since_start": ("outer", "type"),
        "events_so_far": ("outer", "type"),
        "events_so_far_by_type": ("outer", "type"),
        "events_so_far_tilt_by_type": ("outer", "type"),
        "trigger_clock": ("triggered", "type"),
        "feedback": ("outer", "type"),
        "baseline deviation": ("background", "sequence"),
        "trigger deviation": ("triggered", "sequence"),
        "spells": ("background", "sequence"),
    }


@pairs("feedback, levels", "feedback, spells")
def test_a_latent_level_under_feedback_matches_a_plain_filter(pair, monkeypatch):
    monkeypatch.setattr("torch_sgphp.nn.feedback.quadrature._TOLERANCE", 1e-5)
    model, data = pair
    one = by_hand.member(model, 1) if model.batch_shape else model
    total, rates = oracle_feedback.filtered(one, data[1])
    assert model.log_likelihood(data)[1] == pytest.approx(total, abs=2e-4)
    found = analysis.event_scores(model, data).log_intensity[data.offsets[1] :].exp()
    assert found.tolist() == pytest.approx(rates, rel=2e-4)


@pairs("feedback, links")
def test_a_mask_holds_under_feedback_whatever_the_curves_by_type_say(pair):
    model, data = pair
    total = model.log_likelihood(data)
    assert total[1] == pytest.approx(oracle_feedback.log_likelihood(model, data[1], 100), abs=7e-3)
    future = sg.forecast(model, data, 2.0, samples=10).futures.times
    for name in ("since_last_by_type", "recent_2_by_type"):
        model.effects[name].values[0, 1] *= 3
        model.effects[name].loadings[0, 1] += 1
    assert torch.equal(model.log_likelihood(data), total)
    assert torch.equal(sg.forecast(model, data, 2.0, samples=10).futures.times, future)
    assert model.branching_matrix_interval()[1][0, 1] == model.draw(3).trigger[:, 0, 1].max() == 0


@pairs("batch", "partial")
def test_each_model_of_a_batch_answers_as_it_would_alone(pair):
    model, data = pair

    def answers(model, data):
        scores = analysis.event_scores(model, data.scored_from(3.1))
        return (
            model.log_likelihood(data.scored_from(3.1)),
            *scores,
            analysis.intensity(model, data, [0.0, 2.5, 5.9]),
            analysis.causes(model, data).background_probability,
            *([conditioned(model, data).filter.at_end()] if model.spells else []),
        )

    alone = [answers(by_hand.member(model, s), data[s]) for s in range(2)]
    torch.testing.assert_close(answers(model, data), [*map(torch.cat, zip(*alone, strict=True))])
    if model.feedback is not None:
        found = analysis.response(model, data, [0.3]).factor[1]
        expected = analysis.response(by_hand.member(model, 1), data[1], [0.3]).factor
        torch.testing.assert_close(found, expected)


@pairs("feedback, levels", "feedback, spells, levels")
def test_data_with_no_events_or_no_sequences_is_scored(pair):
    model, quiet = pair[0], sg.EventSequences.from_arrays([[]], end=3.0)
    assert model.log_likelihood(quiet) == pytest.approx(
        oracle_feedback.filtered(model, quiet)[0], abs=2e-3
    )
    for data in (quiet, quiet[:0]):
        assert len(model.log_likelihood(data)) == len(analysis.event_scores(model, data).tail)
        assert not len(analysis.causes(model, data).parent)


@pairs("feedback, spells, links", "spells, partial")
def test_it_is_drawn(pair):
    pyplot.close(pair[0].plot())


@pairs("feedback, levels", "feedback, spells", "spells, partial")
def test_forecasts_follow_the_conditional_intensity(pair):
    """A future's count less its compensator, given the history, has a mean of 0."""
    model, history = pair[0], pair[1].between(high=5.0)
    found = sg.forecast(model, history, 2.0, samples=(count := 150), uncertainty=False)
    for s in range(2):
        futures, past = [found.futures[2 * d + s] for d in range(count)], history[s]

        def joined(read, futures=futures, past=past):
            return [torch.cat([read(past), read(future)]) for future in futures]

        whole = sg.EventSequences.from_arrays(
            joined(lambda x: x.times),
            end=7.0,
            types=joined(lambda x: x.types) if model.num_types else None,
            marks={name: joined(lambda x, n=name: x.marks[n]) for name in model.settings.marks},
        ).with_covariates({"time": [0, 2.2, 5.1], "x": [0.0, 2.0, 1.0]})
        one = by_hand.member(model, s) if model.batch_shape else model
        expected = conditioned(one, whole.scored_from(5.0)).expected_events().sum()
        assert abs(found.counts[:, s].sum() - expected) < 3.5 * expected.sqrt()
    drawn = sg.forecast(model, history, 2.0, samples=count).mean
    assert drawn.tolist() == pytest.approx(found.mean.tolist(), rel=0.25)


def test_the_gradient_runs_through_a_long_chain_and_far_parents():
    data = sg.EventSequences.from_arrays(np.linspace(0.01, 1.5, 150), end=2.0)
    data.marks = {"size": data.times % 0.1 * 10}
    for arguments in ({"spells": 0.0019}, {"feedback": ["recent"], "marks": ["size"]}):
        model = by_hand.built(**arguments)

        def score(x, model=model):
            effects = {name: x * model.effects[name].values for name in model.settings.marks}
            return model.log_likelihood(data, scale=x, effects=effects)

        x = torch.ones(1, dtype=torch.float64, requires_grad=True)
        (slope,) = torch.autograd.grad(score(x), x)
        assert slope == pytest.approx((score(x + 1e-6) - score(x - 1e-6)).item() / 2e-6, rel=1e-4)


@pytest.mark.parametrize("pooling", [None, "partial"])
def test_an_average_has_the_mean_and_the_covariance_of_the_mean(pooling):
    model = by_hand.built(feedback=["last"], spells=3.0, batch_shape=(3,), pooling=pooling)
    merged, shared = model.average(), 2 if pooling else 0
    torch.testing.assert_close(merged.wandering.spread, model.wandering.spread.mean(0))
    torch.testing.assert_close(
        merged.effects["pause_3"].values, model.effects["pause_3"].values.mean(0)
    )
    whole, found = (
        torch.cat([m.baseline.loadings, m.effects["since_last"].loadings], -2)
        for m in (model, merged)
    )
    common, own = whole[..., :shared].mean(0), whole[..., shared:]
    torch.testing.assert_close(found @ found.T, common @ common.T + (own @ own.mT).sum(0) / 9)


def test_a_mark_that_was_constant_in_training_has_no_effect_at_any_value(tmp_path):
    data = by_hand.events()
    data.marks = {"size": torch.full_like(data.times, 5.0)}
    sg.fit(model := sg.SGPHP(baseline="constant", support=2.0, marks=["size"]), data, max_passes=3)
    model.save(tmp_path / "model.pt")
    ends = torch.stack(sg.load(tmp_path / "model.pt").effects["size"].interval([-1e9, 4, 5, 70]))
    torch.testing.assert_close(ends, torch.ones_like(ends))


def test_the_widest_posterior_of_an_effect_gives_finite_intervals_and_draws():
    model = by_hand.built(marks=["size"])
    effect = model.effects["size"]
    effect.loadings = effect.loadings * 1e4 * torch.linspace(0, 1, effect.axis.nodes)[:, None]
    ends, draws = torch.stack(effect.interval([-1e9, 0.5, 1e9])), model.draw_curves(200)[2]
    assert ends.log().isfinite().all() and draws.log().isfinite().all()
    history = sg.EventSequences.from_arrays([[4.9]], end=5.0, marks={"size": [[-1e9]]})
    assert not sg.forecast(model, history, 1.0, samples=200).stopped.any()
    position = effect.position(torch.tensor([-1e9, effect.axis.low], dtype=torch.float64))
    far, end = effect.at(draws, torch.arange(200)[:, None], position, drawn=True).T
    usual = effect([-1e9]) / effect([effect.axis.low])
    assert (far / end / usual).log().abs().max().item() == pytest.approx(3)


def test_an_effect_of_the_trigger_can_be_added_by_hand():
    model, data = sg.SGPHP(baseline="constant", support=2.0, num_types=2), by_hand.events(types=2)
    model.effects.add(Mark("size"))
    with pytest.raises(ValueError, match="an effect of 'size' already"):
        model.effects.add(Mark("size"))
    named = sg.SGPHP(baseline="constant", support=2.0, num_types=2, marks=["size"])
    for each in (model, named):
        sg.fit(each, data, max_passes=3)
    assert torch.equal(sg.simulate(model, like=data).times, sg.simulate(named, like=data).times)
