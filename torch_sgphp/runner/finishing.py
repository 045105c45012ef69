"""What `sgphp fit` does once its model is fitted: save it, seek the verdict, and report."""

import time
from typing import Any, NamedTuple

from torch.utils.tensorboard import SummaryWriter

from torch_sgphp.data.text import printable
from torch_sgphp.inference.report import Report
from torch_sgphp.inference.selection.verdict import Excitation
from torch_sgphp.nn.base import averaged
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.summary import summarise
from torch_sgphp.runner import flags
from torch_sgphp.runner.config import explaining
from torch_sgphp.runner.config.splitting import Split
from torch_sgphp.runner.output import (
    board,
    console,
    figures,
    metrics,
    results,
    resuming,
    verdict,
    wording,
)
from torch_sgphp.runner.output.folder import RunFolder
from torch_sgphp.runner.reports import fit as report

_HYPERPARAMETERS = [
    key for key in flags.ModellingFlags.model_fields if key not in ("auto", "links")
]


class FinishedFit(NamedTuple):
    """A fit that has ended, with all that is needed to write its run folder."""

    config: flags.FitFlags
    split: Split
    fitted: SGPHP
    report: Report
    timing: dict[str, Any]  # the keys of summary.json that say where the fit ran, and how long
    state: dict[str, Any]  # as in resume.json

    def write(self, folder: RunFolder, writer: SummaryWriter, started: float) -> None:
        """Save the model first, so that no later failure can lose it, and then all the results."""
        config, split, fitted = self.config, self.split, self.fitted
        (model := averaged(fitted)).save(folder.model)
        if fitted.batch_shape:
            fitted.save(folder.path / "models.pt")
        results.write_curves(folder, model)
        summary = results.summarise(fitted, model, split, self.report) | self.timing
        if "auto" in self.state:
            summary["auto"] = self.state["auto"]
        found = self._verdict(folder, model, summary["warnings"]) if config.seeks_verdict else None

        checked, step = report.check(model, split), fitted.record["steps"]
        drawn = figures.curves(fitted, split.truth, grid=True) | {"qq": figures.qq(checked.result)}
        pictures = {name: figures.png(figure) for name, figure in drawn.items()}
        if found is not None:
            summary["excitation"] = verdict.to_plain(found)
            pictures["explanations"] = verdict.picture(found)
            verdict.log(writer, found, step)
            for text in verdict.disagreement(found, summary):
                _warn(text, summary["warnings"])
        for name, picture in pictures.items():
            folder.write_figure(name, picture)
        rows = results.describe(summarise(fitted, model), summary, time.perf_counter() - started)

        board.add_figures(writer, pictures, step)
        board.add_lines(writer, "summary", (f"{key}: {text}" for key, text in rows.items()), step)
        board.add_lines(writer, "warnings", map(wording.reworded, summary["warnings"]), step)
        chosen = {"data": config.title, "support": model.support, "spells": model.spells}
        settings = {key: getattr(config, key) for key in _HYPERPARAMETERS} | chosen
        board.add_hyperparameters(writer, settings, metrics.outcomes(model))

        page = report.page(
            config.title, model, summary, rows, checked, split.notes, pictures, found
        )
        where = folder.write_report(page.finish("fit", config))
        folder.write_summary(summary)
        if found is not None:
            print(*map(printable, str(found).splitlines()), "", "The saved model:", sep="\n")
        console.show(rows | where)

    def _verdict(self, folder: RunFolder, model: SGPHP, warnings: list[str]) -> Excitation | None:
        """The verdict of an earlier search, or else of a new one. A failure joins `warnings`."""
        if "excitation" in self.state:
            return verdict.from_plain(self.state["excitation"], model)
        console.note("the model is saved; seeking a verdict, which --no-excitation would skip")
        try:
            found = explaining.search(self.config, self.split, model.device)
        except Exception as error:  # Whatever went wrong, the fit that was asked for stands.
            cause = (str(error) or repr(error)).splitlines()[0]
            _warn(f"there is no verdict on excitation, as its search failed: {cause}", warnings)
            return None
        except KeyboardInterrupt:
            console.note(
                f"stopped, with the model saved; go on with: sgphp fit --resume --out {folder.path}"
            )
            raise
        resuming.write(folder, self.state | {"excitation": verdict.to_plain(found)})
        return found


def _warn(text: str, warnings: list[str]) -> None:
    console.warn(text)
    warnings.append(text)
