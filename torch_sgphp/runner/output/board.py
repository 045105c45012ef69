"""Write figures, text and hyperparameters to TensorBoard."""

import re
import struct
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams


def wait_for_next_second(logs: Path) -> None:
    """Wait, for under a second, until a new file in `logs` would be read after those there.

    TensorBoard reads files in the order of their names, which hold the second of their opening
    and then the host and the process. So within one second the order is a matter of chance.
    """
    while any(logs.glob(f"events.out.tfevents.{int(now := time.time())}.*")):
        time.sleep(1 - now % 1)


def add_figures(writer: SummaryWriter, pictures: Mapping[str, bytes], step: int) -> None:
    """Log PNGs as they are: `add_image` would decode and encode each again."""
    for name, png in pictures.items():
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        _add(writer, Summary(value=[Summary.Value(tag=f"figures/{name}", image=image)]), step)


def add_lines(writer: SummaryWriter, tag: str, lines: Iterable[str], step: int) -> None:
    writer.add_text(tag, "\n".join(f"- {_escape(line)}" for line in lines) or "none", step)


def add_table(
    writer: SummaryWriter, tag: str, header: Sequence[str], rows: Iterable[Sequence[str]], step: int
) -> None:
    lines = (" | ".join(map(_escape, row)) for row in (header, ["---"] * len(header), *rows))
    writer.add_text(tag, "\n".join(lines), step)


def add_hyperparameters(
    writer: SummaryWriter, settings: Mapping[str, Any], tags: Iterable[str]
) -> None:
    """Fill the HParams tab: `settings`, beside the last value of each of the scalar `tags`."""
    given = {key: value for key, value in settings.items() if value not in (None, [])}
    plain = {key: _hyperparameter(value) for key, value in given.items()}
    for summary in hparams(plain, dict.fromkeys(tags, 0.0)):
        _add(writer, summary, None)


def _escape(text: str) -> str:
    """Escape text, so that nothing from a user's file can act as Markdown or HTML."""
    return re.sub(r"[][<>&*_`\\#|~\n\r]", lambda c: f"&#{ord(c[0])};", text)


def _hyperparameter(value: Any) -> float | str:
    """A setting as a number or text. Booleans are text, as True would show as 1.0000."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _add(writer: SummaryWriter, summary: Any, step: int | None) -> None:
    writer._get_file_writer().add_summary(summary, step)
