"""The manual, the table of refused pairs and the model agree on every pair of options."""

import itertools
import re
from pathlib import Path

import pytest

import torch_sgphp as sg
from torch_sgphp.nn.combinations import LOADER, REFUSED, TYPES

OPTIONS = {
    "levels=True": {"levels": True},
    "spells": {"spells": 5.0},
    "feedback": {"feedback": True},
    "batch_shape=(len(data),)": {"batch_shape": (2,)},
    'pooling="partial"': {"batch_shape": (2,), "pooling": "partial"},
    "space=True": {"space": True},
    "num_types": {"num_types": 2},
    "links": {"num_types": 2, "links": [[True, False], [True, True]]},
    "marks": {"marks": ["size"]},
    "covariates": {"covariates": ["rain"]},
    "holidays": {"holidays": ["2025-12-25"]},
    'lag_scale="log"': {"lag_scale": "log"},
    'inference="em"': {"inference": "em"},
    'inference="gibbs"': {"inference": "gibbs"},
    'preset="paper"': {"preset": "paper"},
}


def test_exactly_the_pairs_of_the_table_are_refused():
    refused, data = 0, sg.EventSequences.from_arrays([[1.0], [2.0]], end=10.0)
    for first, second in itertools.combinations(OPTIONS, 2):
        arguments = OPTIONS[first] | OPTIONS[second]
        if reason := REFUSED.get((first, second)) or REFUSED.get((second, first)):
            with pytest.raises(ValueError, match=f"cannot combine .*: {re.escape(reason)}"):
                sg.fit(sg.SGPHP(10.0, 1.0, **arguments), data)
            refused += 1
        else:
            sg.SGPHP(10.0, 1.0, **arguments)
    tested_elsewhere = {LOADER, TYPES}
    assert refused == sum(not tested_elsewhere & {*pair} for pair in REFUSED)


def test_the_manual_lists_the_same_pairs():
    page = (Path(__file__).parents[2] / "docs/models.md").read_text("utf-8")
    section = page.split("## What is refused")[1].split("\n## ")[0]
    rows = re.findall(r"^\| `(.+)` \| `(.+)` \| .+ \|$", section, re.MULTILINE)
    pairs = {frozenset((first, second)) for first, rest in rows for second in rest.split("`, `")}
    assert pairs == set(map(frozenset, REFUSED))


@pytest.mark.parametrize(
    ("events", "nodes", "lags"),
    [(1, 33, 33), (527, 33, 33), (528, 34, 35), (768, 49, 65), (1999, 125, 65), (10**6, 129, 65)],
)
def test_the_curves_gain_nodes_gradually_and_keep_them(events, nodes, lags):
    model, other = sg.SGPHP(10.0, 1.0), sg.SGPHP(10.0, 1.0)
    model.set_axes(1.0, events=events)
    other.load_state_dict(model.state_dict())
    assert model.baseline.axis.nodes == other.baseline.axis.nodes == nodes
    assert model.trigger.axis.nodes == other.trigger.axis.nodes == lags
