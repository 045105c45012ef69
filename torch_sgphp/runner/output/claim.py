"""Keep two commands from working on one run folder at the same time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from torch_sgphp.runner.output.console import is_first_rank

LOCK = ".sgphp-lock"


@contextlib.contextmanager
def claimed(out: Path | None) -> Iterator[None]:
    """Hold a lock on the folder, which the system gives up even if the process is killed.

    A folder that was made for the lock alone is removed again, so that bad input leaves none.
    """
    if out is None or not is_first_rank() or (path := out.expanduser()).is_file():
        yield
        return
    made = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(path / LOCK).acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"another sgphp command is at work in {path}: wait for it, or give another --out"
        ) from None
    with lock:
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                (path / LOCK).unlink()
                for folder in made:
                    folder.rmdir()  # It fails for one that holds anything.
