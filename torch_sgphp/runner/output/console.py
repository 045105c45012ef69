"""What commands say: results go to standard output, notes and warnings to standard error."""

import os
import sys
from collections.abc import Mapping

from tqdm.auto import tqdm


def note(text: str) -> None:
    _tell(f"note: {text}")


def warn(text: str) -> None:
    _tell(f"warning: {text}")


def show(rows: Mapping[str, str]) -> None:
    """Print labels and values in two columns."""
    width = max(map(len, rows))
    for label, value in rows.items():
        print(f"{label:<{width}}  {value}")


def is_first_rank() -> bool:
    """False in the further processes of a distributed run, even before they have met."""
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in names)


def _tell(text: str) -> None:
    if is_first_rank():
        tqdm.write(text, file=sys.stderr)
