import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from torch_sgphp.runner.flags import FitFlags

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


@pytest.fixture(scope="session", autouse=True)
def default_verdict():
    """A fit in these tests seeks a verdict only with --excitation. This yields the real rule."""
    with pytest.MonkeyPatch.context() as patch:
        real = FitFlags.seeks_verdict
        patch.setattr(FitFlags, "seeks_verdict", property(lambda self: bool(self.excitation)))
        yield real


def pytest_collection_finish():
    """The imports leave millions of objects, which each full collection would visit."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_collection_modifyitems(items):
    """By far the longest test goes first, so that the workers finish together."""
    items.sort(key=lambda item: item.name != "test_these_tests_pass_under_the_emulator")
