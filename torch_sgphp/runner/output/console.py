"""What commands say: results go to standard output, notes and warnings to standard error."""

import contextlib
import io
import os
import sys
from collections.abc import Mapping

from tqdm.auto import tqdm

from torch_sgphp.data.text import two_columns
from torch_sgphp.runner.output.wording import reworded


def note(text: str) -> None:
    _tell(f"note: {text}")


def warn(text: str) -> None:
    _tell(f"warning: {text}")


def muted() -> contextlib.AbstractContextManager[io.StringIO]:
    """A context in which notes and warnings are not shown."""
    return contextlib.redirect_stderr(io.StringIO())


def show(rows: Mapping[str, str]) -> None:
    """Print labels and values in two columns."""
    print(two_columns(rows))


def is_first_rank() -> bool:
    """False in the further processes of a distributed run, even before they have met."""
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in names)


def _tell(text: str) -> None:
    if is_first_rank():
        tqdm.write(reworded(text), file=sys.stderr)
