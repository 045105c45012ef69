"""Imports point down the list of folders, and form no cycle."""

import ast
import functools
import graphlib
from pathlib import Path

import pytest

import torch_sgphp as sg

PACKAGE = Path(__file__).parents[1] / "torch_sgphp"
ORDER = ["runner", "baselines", "analysis", "inference", "nn", "data"]


@functools.cache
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


BATCH = {"batch_shape": (6,), "pooling": "partial"}
SOLVERS = {
    "mean field": ({}, {}),
    "em": ({"inference": "em"}, {}),
    "gibbs": ({"inference": "gibbs"}, {"chains": 4, "warmup": 6, "draws": 10}),
    "plain updates": ({}, {"accelerate": False, "max_passes": 30}),
    "feedback": ({"feedback": ["last"]}, {}),
    "partial pooling": (BATCH, {}),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_term_in_the_manual_is_all_that_a_solver_needs(solver):
    page = (PACKAGE.parent / "docs/architecture.md").read_text("utf-8").split("## Adding a term")[1]
    exec(page.split("```py\n")[1].split("```")[0], names := {"__name__": "example"})
    data = sg.simulate((lambda t: 1 + 2 * (t > 75), 0.0), sequences=6, window=100.0, support=1.0)
    arguments, options = SOLVERS[solver]
    model = sg.SGPHP(baseline="constant", support=0.2, trigger=sg.GP(nodes=9), **arguments)
    model.effects.add(names["Quarter"]("quarter"))
    sg.fit(model, data, progress=False, tolerance=0.1, **options)
    assert ("quarter", "background") in [(term.name, term.component) for term in model.terms]
    found = model.effects["quarter"](["first", "last"]).view(-1, 2).mean(0)
    assert found.tolist() == pytest.approx([2 / 3, 2], rel=0.2)
    assert "effect of quarter" in model.summary().rows
    again = sg.simulate(model, like=data)
    assert (again.times > 75).double().mean().item() == pytest.approx(0.5, abs=0.08)
