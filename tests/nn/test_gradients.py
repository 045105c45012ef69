"""The log-likelihood as a function of the caller's tensors."""

import pytest
import torch

import torch_sgphp as sg
from tests.support import fitted, network

FEW = {"baseline": sg.GP(nodes=5), "trigger": sg.GP(nodes=4)}
KINDS = {
    "plain": {},
    "types": {"num_types": 3, "links": torch.ones(3, 3).tril(), "lag_scale": "log"},
    "effects": {"marks": ["m"], "covariates": ["x"], "window": None, "period": 7.0},
    "levels": {"levels": True},
    "batch": {"batch_shape": (2,)},
}


@pytest.fixture(scope="module")
def data():
    data = network(2).between(high=15.0)
    data.marks = {"m": (data.times * 1e3) % 1}
    return data.with_covariates({"time": [0, 9, 200], "x": ["dry", "wet", "dry"]}).scored_from(2.0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_fitted_curves_give_the_usual_score_and_gradients_match_differences(kind, data):
    model, _ = fitted(data, {"max_passes": 2}, **FEW | KINDS[kind])
    own = [curve(curve.grid) for curve in model.curves]

    def score(scale, baseline, trigger, *effects):
        effects = dict(zip(model.effects, effects, strict=True))
        return model.log_likelihood(
            data, baseline=baseline, trigger=trigger, effects=effects, scale=scale
        )

    ones = torch.ones(2, model.num_types or 1, dtype=torch.float64)
    torch.testing.assert_close(score(ones, *own), model.log_likelihood(data))
    inputs = [(each + 0.01).requires_grad_() for each in (ones, *own)]
    assert torch.autograd.gradcheck(score, inputs, fast_mode=True)


def test_it_is_the_sum_over_pairs_for_curves_that_are_lines():
    data = sg.EventSequences.from_arrays([[1.0, 1.5, 4.0], [], [0.5]], end=5.0)
    model = sg.SGPHP(5.0, 2.0)
    level, height, scale = (torch.tensor(x, requires_grad=True) for x in (0.7, 0.3, [1.0, 2, 3]))
    found = model.log_likelihood(
        data,
        baseline=level + 0.1 * model.baseline.grid,
        trigger=height * (2 - model.trigger.grid),
        scale=scale,
    )
    logs = [
        (scale[0] * (level + 0.1)).log()
        + (scale[0] * (level + 0.15) + 1.5 * height).log()
        + (scale[0] * (level + 0.4)).log(),
        torch.tensor(0.0),
        (scale[2] * (level + 0.05)).log(),
    ]
    expected = torch.stack(logs) - scale * (5 * level + 1.25) - height * torch.tensor([5.5, 0, 2])
    for new, old in zip(
        *((x, *torch.autograd.grad(x.sum(), (level, height, scale))) for x in (found, expected)),
        strict=True,
    ):
        torch.testing.assert_close(new.float(), old)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("arguments", "given", "message"),
    [
        ({}, {"scale": torch.ones(3)}, r"scale must have the shape \(2,\)"),
        ({}, {"trigger": -torch.ones(4)}, "trigger must be finite and not negative"),
    ],
)
def test_what_cannot_be_differentiated_is_refused(data, arguments, given, message):
    with pytest.raises(ValueError, match=message):
        sg.SGPHP(100.0, 6.0, **FEW | arguments).log_likelihood(data, **given)
