import warnings

import pytest

from torch_sgphp.data.notes import DataWarning


@pytest.fixture(autouse=True)
def only_notes_warn():
    """Tests read the notes from the data. Any other warning from a reader is a failure."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module=r"torch_sgphp\.data")
        warnings.simplefilter("ignore", DataWarning)
        yield


@pytest.fixture
def write(tmp_path):
    """Save text or bytes under a name, and return the path."""

    def save(content, name="events.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
