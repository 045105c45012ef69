"""Progress on standard error: a bar on a screen, and a line now and then in a log."""

import sys
from typing import Any

from tqdm.auto import tqdm

_LINE_EVERY = 10.0  # seconds


def progress_bar(name: str, unit: str, *, show: bool = True, each: bool = False, **how: Any) -> Any:
    """A `tqdm`.

    Args:
        each: in a log, write a line at every update, and not only once in a while.
    """
    if not _to_a_log():
        return tqdm(desc=name, unit=f" {unit}", disable=not show, delay=0.5, leave=False, **how)
    wait = 1e-9 if each else _LINE_EVERY
    how |= {"delay": wait, "mininterval": wait, "miniters": 1, "position": 0}
    form = "{desc}: {n_fmt}{unit} after {elapsed}{postfix}"
    return tqdm(
        desc=name,
        unit=f" {unit}",
        disable=not show,
        leave=False,
        file=_Lines(),
        bar_format=form,
        **how,
    )


def _to_a_log() -> bool:
    return sys.stderr is not None and not sys.stderr.isatty() and "ipykernel" not in sys.modules


class _Lines:
    """A file for tqdm that prints each update on a line of its own."""

    def write(self, text: str) -> None:
        if text := text.strip():
            print(text, file=sys.stderr, flush=True)
