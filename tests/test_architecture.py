"""Imports point down the list of folders, and form no cycle."""

import ast
import graphlib
from pathlib import Path

import pytest

import torch_sgphp as sg

PACKAGE = Path(__file__).parents[1] / "torch_sgphp"
ORDER = ["runner", "baselines", "analysis", "inference", "nn", "data"]


def imports():
    """What each module imports from the package: inside functions and for annotations too."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & set(paths)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                for alias in node.names:
                    whole = f"{node.module}.{alias.name}"
                    graph[name] |= {whole if whole in paths else node.module} & set(paths)
    return graph


def test_imports_point_down():
    def layer(name):
        return next((ORDER.index(part) for part in name.split(".")[1:2] if part in ORDER), None)

    for name, targets in imports().items():
        if (own := layer(name)) is not None:
            assert all(layer(target) is None or layer(target) >= own for target in targets), name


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
