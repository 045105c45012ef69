"""One contract for every combination of terms, on models that are set by hand."""

import pytest
import torch

from tests import by_hand

pytestmark = pytest.mark.filterwarnings("ignore")


def test_each_model_of_a_batch_has_its_own_feedback():
    model = by_hand.built(
        feedback=True, batch_shape=(2,), num_types=2, marks=["size"], covariates=["x"]
    )
    data = by_hand.events(types=2)
    alone = [by_hand.member(model, s).log_likelihood(data[s]) for s in range(2)]
    torch.testing.assert_close(model.log_likelihood(data), torch.cat(alone))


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
