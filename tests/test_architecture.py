"""Imports point down the list of folders, and form no cycle."""

import ast
import graphlib
from pathlib import Path

import pytest

import torch_sgphp as sg

PACKAGE = Path(__file__).parents[1] / "torch_sgphp"
ORDER = ["runner", "baselines", "analysis", "inference", "nn", "data"]


def imports():
    """What each module imports from the package, inside functions too, but for annotations."""
    paths = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.glob("*/**/*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        tree = ast.parse(path.read_text("utf-8"))
        tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING")]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_sgphp."):
                module = node.module.removeprefix("torch_sgphp.")
                for alias in node.names:
                    whole = f"{node.module}.{alias.name}".removeprefix("torch_sgphp.")
                    graph[name].add(whole if whole in paths else module)
    # The one way up: `model.plot()` asks for its figure when it is called.
    graph["nn.model"].remove("analysis.plots.overview")
    return graph


def test_imports_point_down():
    for name, targets in imports().items():
        allowed = ORDER[ORDER.index(name.split(".")[0]) :]
        assert {target.split(".")[0] for target in targets} <= set(allowed), name


def test_there_is_no_cycle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_the_effect_in_the_manual_is_all_that_one_needs():
    page = (PACKAGE.parent / "docs/architecture.md").read_text("utf-8")
    names = {"__name__": "example", "__package__": "torch_sgphp.nn.effects"}
    exec(page.split("```py\n")[1].split("```")[0], names)
    data = sg.simulate((lambda t: 1 + 2 * (t > 75), 0.0), sequences=10, window=100.0, support=1.0)
    model = sg.SGPHP(baseline="constant", support=1.0)
    model.effects.add(names["Quarter"]("quarter"))
    sg.fit(model, data, progress=False)
    assert model.effects["quarter"](["first", "last"]).tolist() == pytest.approx(
        [2 / 3, 2], rel=0.15
    )
