"""Write files atomically, and verify a stored archive before it is loaded."""

from __future__ import annotations

import contextlib
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path

PARTIAL = "partial"


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden temporary path, whose file replaces `path` once it is complete."""
    if Path(path).exists() and not Path(path).is_file():  # A pipe or a device cannot be replaced.
        yield Path(path)
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"cannot save {path}: the folder {Path(path).parent} does not exist"
        )
    partial = target.with_name(f".{PARTIAL}-{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def require_intact(path: str | os.PathLike[str]) -> None:
    """Refuse a model or a checkpoint whose checksums fail. PyTorch does not read them."""
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            return  # Loading it will say what it is not.
        try:
            archive = zipfile.ZipFile(file)
            for member in archive.infolist():
                if member.compress_size != member.file_size:
                    raise zipfile.BadZipFile(f"{member.filename} is compressed")
                with archive.open(member) as stored:
                    while member.CRC and stored.read(2**24):  # PyTorch can be told to write 0.
                        pass
        except Exception as error:  # A damaged archive can raise nearly anything.
            raise ValueError(f"{path} is damaged, and cannot be trusted: {error}") from None
