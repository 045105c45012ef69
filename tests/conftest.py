import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared():
    """Find a file that is not distributed with the project, or skip the test."""
    root = Path(os.environ.get("SGPHP_SHARED", Path(__file__).parents[2] / "shared"))

    def find(name):
        if not (root / name).exists():
            pytest.skip(f"{name} is not distributed: set SGPHP_SHARED to a folder that holds it")
        return root / name

    return find


def pytest_collection_modifyitems(items):
    """By far the longest test goes first, so that the workers finish together."""
    items.sort(key=lambda item: item.name != "test_these_tests_pass_under_the_emulator")
