"""What `sgphp fit` writes and prints once its model is saved."""

import time
from typing import Any, NamedTuple

from torch.utils.tensorboard import SummaryWriter

from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.summary import summarise
from torch_sgphp.runner import flags
from torch_sgphp.runner.config.splitting import Split
from torch_sgphp.runner.output import board, console, figures, metrics, results
from torch_sgphp.runner.output.folder import RunFolder
from torch_sgphp.runner.reports import fit as report

_HYPERPARAMETERS = [
    key for key in flags.ModellingFlags.model_fields if key not in ("auto", "links")
]


class Finished(NamedTuple):
    config: flags.FitFlags
    split: Split
    fitted: SGPHP
    model: SGPHP  # `fitted` itself, or the average of its batch
    summary: dict[str, Any]  # as in summary.json

    def write(self, folder: RunFolder, writer: SummaryWriter, started: float) -> None:
        """The tables, the figures and the report. The command began at `started`."""
        config, split, fitted, model, summary = self
        results.write_curves(folder, model)
        checked = report.check(model, split)
        drawn = figures.curves(fitted, split.truth, grid=True) | {"qq": figures.qq(checked.result)}
        pictures = {name: figures.png(figure) for name, figure in drawn.items()}
        for name, picture in pictures.items():
            folder.write_figure(name, picture)
        rows = results.describe(summarise(fitted, model), summary, time.perf_counter() - started)

        board.add_figures(writer, pictures, step := fitted.record["steps"])
        board.add_lines(writer, "summary", (f"{key}: {text}" for key, text in rows.items()), step)
        board.add_lines(writer, "warnings", summary["warnings"], step)
        chosen = {"data": config.title, "support": model.support, "spells": model.spells}
        settings = {key: getattr(config, key) for key in _HYPERPARAMETERS} | chosen
        board.add_hyperparameters(writer, settings, metrics.outcomes(model))

        page = report.page(config.title, model, summary, rows, checked, split.notes, pictures)
        where = folder.write_report(page.finish("fit", config))
        folder.write_summary(summary)
        console.show(rows | where)
