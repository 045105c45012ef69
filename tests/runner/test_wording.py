"""The command line rewords the library's messages by their text, so the two must stay in step."""

import ast
import functools
from pathlib import Path

import pytest

import torch_sgphp as sg
from torch_sgphp.runner.output import wording

# These are put together from parts, of which each must still be there.
ASSEMBLED = {
    "or excitation for a verdict": ['spells="auto", or ', "}excitation for a verdict"],
    "without like=": ["has no values without {", "like="],
}


@functools.cache
def library_text():
    """Every string outside the runner, with {} for each field of an f-string."""
    package, found = Path(sg.__file__).parent, []
    for path in set(package.rglob("*.py")) - set(package.glob("runner/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.JoinedStr):
                found.append(
                    "".join(x.value if type(x) is ast.Constant else "{}" for x in node.values)
                )
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                found.append(node.value)
    return "\n".join(found)


@pytest.mark.parametrize("phrase", [*wording.PHRASES, *wording.COVARIATE_PHRASES])
def test_the_library_still_says_what_is_reworded(phrase):
    assert all(part in library_text() for part in ASSEMBLED.get(phrase, [phrase]))
