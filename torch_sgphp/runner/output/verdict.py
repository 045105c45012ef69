"""Store, draw and log the verdict on excitation, and compare the saved model with it."""

import dataclasses
from typing import Any

from matplotlib import pyplot
from torch.utils.tensorboard import SummaryWriter

from torch_sgphp.inference.selection.verdict import Excitation, Explanation, Link
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.runner.output import board, figures

HEADER = ("explanation", "ratio", "90% interval", "nats behind", "fits about as well")
_MARGIN = 0.02  # a difference between branching ratios


def to_plain(found: Excitation) -> dict[str, Any]:
    """The verdict as summary.json holds it."""
    keys = ("verdict", "ratio", "low", "high", "sentences", "notes")
    return {key: getattr(found, key) for key in keys} | {
        "table": [row._asdict() for row in found.explanations],
        "links": [row._asdict() for row in found.link_rows],
    }


def from_plain(stored: dict[str, Any], model: SGPHP) -> Excitation:
    """Rebuild a verdict. The best explanation's model is not stored, so `model` stands in."""
    return Excitation(
        model=model,
        explanations=tuple(Explanation(**row) for row in stored["table"]),
        link_rows=tuple(Link(**row) for row in stored["links"]),
        notes=tuple(stored["notes"]),
    )


def disagreement(found: Excitation, summary: dict[str, Any]) -> list[str]:
    """A warning, if the saved model's ratio is outside the range or would give another verdict."""
    ratio, (low, high) = summary["branching_ratio"], summary["branching_ratio_interval"]
    own = Explanation("", ratio, low, high, behind=0.0, plausible=True, converged=True)
    alone = dataclasses.replace(found, explanations=(own,))
    if alone.verdict == found.verdict and found.low - _MARGIN <= ratio <= found.high + _MARGIN:
        return []
    return [
        f"the saved model is only one explanation, with a branching ratio of {ratio:.2f} "
        f'({low:.2f} to {high:.2f}); the verdict is "{found.verdict}", with {found.low:.2f} to '
        f"{found.high:.2f}: quote the verdict, and do not rely on the saved model to say which "
        "events were triggered"
    ]


def cells(row: Explanation) -> list[str]:
    """An explanation as a row of text under `HEADER`."""
    return [
        row.explanation + " (did not converge)" * (not row.converged),
        f"{row.ratio:.2f}",
        f"{row.low:.2f} to {row.high:.2f}",
        f"{row.behind:,.1f}",
        "yes" if row.plausible else "no",
    ]


def picture(found: Excitation) -> bytes:
    pyplot.close(figure := found.plot())
    return figures.png(figure)


def log(writer: SummaryWriter, found: Excitation, step: int) -> None:
    """Log the text at `step`, and each explanation's numbers against its rank in the table."""
    board.add_lines(writer, "verdict", found.sentences, step)
    board.add_table(writer, "explanations", HEADER, map(cells, found.explanations), step)
    for rank, row in enumerate(found.explanations, 1):
        for key in ("ratio", "low", "high", "behind"):
            writer.add_scalar(f"Explanations/{key}", getattr(row, key), rank)
