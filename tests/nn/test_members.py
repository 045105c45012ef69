"""One model of a batch."""

import dataclasses

import pytest
import torch

import torch_sgphp as sg
from torch_sgphp.analysis.cases import CASES
from torch_sgphp.nn.model import mean_model

pytestmark = pytest.mark.filterwarnings("ignore")

FEW = {"baseline": sg.GP(nodes=9), "trigger": sg.GP(nodes=9)}
KINDS = {
    "plain": ({}, {}),
    "types, a mark, feedback": ({"num_types": 2, "marks": ["size"], "feedback": "last"}, {}),
    "spells": ({"spells": 20.0}, {}),
    "partial": ({"pooling": "partial"}, {}),
    "Gibbs": ({"inference": "gibbs"}, {"chains": 2, "warmup": 4, "draws": 8}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_member_answers_as_the_batch_does_for_its_sequence(kind, tmp_path):
    (arguments, options), data = KINDS[kind], CASES[2].simulate(3, seed=0)
    noise = data.times * 1e4 % 1
    types = (2 * noise).long() if "num_types" in arguments else None
    data = dataclasses.replace(data, types=types, marks={"size": noise})
    batch = sg.SGPHP(100.0, 6.0, batch_shape=(3,), **FEW | arguments)
    sg.fit(batch, data, progress=False, max_passes=3, **options)

    batch[-2].save(tmp_path / "one.pt")
    one, close = sg.load(tmp_path / "one.pt"), torch.testing.assert_close
    close(one.log_likelihood(data)[1], batch.log_likelihood(data)[1], rtol=1e-4, atol=1e-3)
    close(one.branching_ratio(), batch.branching_ratio()[1])
    for ours, theirs in zip(*(m.trigger.interval([0.5, 2.0]) for m in (one, batch)), strict=True):
        close(ours, theirs[1])
    assert "branching ratio" in str(one.summary())
    close(mean_model(batch).log_likelihood(data), batch.average().log_likelihood(data))


def test_members_are_copies_and_can_be_listed():
    batch = sg.SGPHP(100.0, 6.0, batch_shape=(2,))
    first, _ = batch
    first.trigger.values.zero_()
    assert batch.trigger.values.all()
    with pytest.raises(IndexError, match="has 2 models"):
        batch[2]
    with pytest.raises(TypeError, match="needs a batch"):
        first[0]
