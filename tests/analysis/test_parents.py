import numpy as np
import pytest
import torch

import torch_sgphp as sg
from torch_sgphp.analysis import Case, causes


def test_matches_a_plain_search(variant, plain_terms):
    model, data = variant
    found, first = causes(model, data), int(data.offsets[1])
    torch.testing.assert_close(found.background_probability, model.background_probability(data))
    assert found.parent[first] == -1
    for event in range(first + 5, first + 15):
        mu, phi = plain_terms(model, data, 1, float(data.times[event]))
        kind = int(data.types[event]) if model.num_types else 0
        assert phi[kind, found.parent[event] - first] == pytest.approx(phi[kind].max())
        if not (model.levels or model.spells):
            share = phi[kind].max() / (mu[kind] + phi[kind].sum())
            assert found.parent_probability[event] == pytest.approx(share)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_delayed_parent_is_traced_to_its_row():
    delayed = Case(0.01, lambda x: 0.5 * np.exp(-8 * (x - 2) ** 2), 20.0, 4.0)
    found = causes(delayed.process, sg.EventSequences.from_arrays([3.0, 15.0, 1.0, 2.8], end=20.0))
    assert dict(zip(found.row.tolist(), found.parent_row.tolist(), strict=True)) == {
        2: -1,
        3: 2,
        0: 2,
        1: -1,
    }
