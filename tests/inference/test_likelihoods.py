"""The last stage's likelihoods against the model's own score, and against their differences."""

import pytest
import torch

import torch_sgphp as sg
from tests import processes
from tests.support import run_of
from torch_sgphp.inference.likelihoods.assembly import assemble

pytestmark = pytest.mark.filterwarnings("ignore")

KINDS = {
    "effects": {"marks": ["size"], "covariates": ["x"]},
    "links": {"num_types": 2, "links": [[True, False], [True, True]]},
    "levels": {"levels": True},
    "spells": {"spells": 8.0, "levels": True},
    "batch": {"batch_shape": (4,)},
}


@pytest.mark.parametrize("feedback", [False, True], ids=["exact", "quadrature"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_value_is_the_models_score_and_the_gradient_is_its_slope(kind, feedback):
    few = {"baseline": sg.GP(nodes=5), "trigger": sg.GP(nodes=9)}
    model = sg.SGPHP(50.0, 2.0, feedback=feedback, **few | KINDS[kind])
    data = processes.with_every_term(4, end=50.0, typed=bool(model.num_types))
    run = run_of(model, data, max_passes=2).finish()
    (solver,) = run.solvers
    with torch.inference_mode():
        likelihood = assemble(solver.first, model, data).likelihood
        point = solver.progress.point
        found, score = likelihood.expand(point).value.sum(), model.log_likelihood(data).sum()
        if feedback:  # The two have different rules of quadrature.
            assert abs(found - score) < 1e-3 * data.num_events
        elif kind == "levels":  # The fit has a variational bound for Gamma levels.
            assert 0 < score - found < 0.1 * len(data)
        else:
            assert abs(found - score) < 1e-8

        # Away from the optimum the slope is far from zero. Each variable in turn is too slow.
        point = point._replace(values=1.2 * point.values)
        slopes = likelihood.expand(point).gradient.tensor_split([point.values.shape[1]], 1)
        generator = torch.Generator().manual_seed(0)
        for name, slope in zip(("values", "coefficients"), slopes, strict=True):
            at = getattr(point, name)
            moves = [at * torch.rand(at.shape, generator=generator)]
            if name == "coefficients":
                moves = [torch.randn(at.shape, generator=generator).double() / 3]
                moves += list(torch.eye(at.shape[1]).double()[-3:])  # those of levels and spells
            for move in moves:
                up, down = (
                    likelihood.expand(point._replace(**{name: at + h * move}), information=False)
                    for h in (5e-3, -5e-3)
                )
                expected = (up.value - down.value) / 1e-2
                torch.testing.assert_close((slope * move).sum(1), expected, rtol=0.01, atol=0.02)
