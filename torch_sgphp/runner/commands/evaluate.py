"""`sgphp evaluate`."""

import math
from collections.abc import Iterator
from typing import Any

from torch_sgphp.analysis.conditional import place_scores
from torch_sgphp.analysis.evaluation import evaluate
from torch_sgphp.analysis.goodness import GoodnessOfFit, goodness_of_fit
from torch_sgphp.analysis.parents import Causes, causes
from torch_sgphp.analysis.scores import under_convention
from torch_sgphp.data.frames import named, on_host
from torch_sgphp.data.notes import counted
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.summary import GIVEN
from torch_sgphp.runner import flags
from torch_sgphp.runner.config.saved_run import FromRun
from torch_sgphp.runner.config.splitting import Scoring
from torch_sgphp.runner.output import console, event_tables, results
from torch_sgphp.runner.output.dates import spoken
from torch_sgphp.runner.output.folder import RunFolder, write_csv


class EvaluateCommand(FromRun, Scoring, flags.EvaluateFlags):
    def execute(self) -> None:
        folder = RunFolder.asked_for(self.out, "evaluate", reuse=self.overwrite)
        model = self.load_model()
        data, label = self.for_model(model)._events(model)
        data = under_convention(data, self.convention).to(model.device)
        goodness, found = goodness_of_fit(model, data), causes(model, data)
        metrics = evaluate(model, data, horizon=self.horizon, seed=self.seed).to_dict()
        summary = results.scores(model, data, "test") | {
            **metrics,
            "expected_events": goodness.expected_events,
            "background_share": float(found.background_probability[data.scored].mean()),
            "ks_statistic": goodness.statistic,
            "p_value": goodness.p_value,
            "p_value_by_type": {name: test.p_value for name, test in goodness.by_type.items()},
            "warnings": [*data.notes, *goodness.warnings],
        }
        first = spoken(data, 0, float(data.scored_start[0]))
        last = spoken(data, -1, float(data.end[-1]))
        rows = {"observed": f"{first} to {last}"} if data.epoch is not None else {}
        if history := data.num_events - data.num_scored:
            rows["history"] = f"{counted(history, 'earlier event')}, not scored"
        share = summary["background_share"]
        rows |= {
            label: results.describe_scores(summary, "test"),
            "per event": ", ".join(
                f"{name} {metrics[key]:{spec}}"
                for key, (name, spec) in results.METRIC_FORMATS.items()
                if not math.isnan(metrics[key])
            ),
            "expected events": f"{goodness.expected_events:,.1f}",
            "background": f"{share:.1%} of events, {GIVEN}; the rest were triggered",
            "KS test": _ks_line(goodness),
        }
        rows |= {f"  {name}": _ks_line(test) for name, test in goodness.by_type.items()}
        if folder:
            self._write(folder, model, data, goodness, found)
            folder.write_summary(summary)
            rows["written to"] = str(folder.path)
        console.show(rows)

    def _events(self, model: SGPHP) -> tuple[EventSequences, str]:
        """The events to score, and the name of their score."""
        if (own := self.run_data) is None:
            return self.read_events(model), "TestLL"
        split = own.load()
        if not split.held_out:
            console.note("the run held nothing out, so these scores are on its training data")
            return split.train, "TrainLL"
        return split.held_out[-1], "TestLL"

    def _write(
        self,
        folder: RunFolder,
        model: SGPHP,
        data: EventSequences,
        goodness: GoodnessOfFit,
        found: Causes,
    ) -> None:
        from torch_sgphp.runner.output import figures  # It imports matplotlib.

        folder.open(self.to_yaml())
        scored = data.scored.nonzero()[:, 0]
        by_sequence = {
            "sequence": named(data.names, range(len(data))),
            "events": data.sequence_index[scored].bincount(minlength=len(data)).tolist(),
            "log_likelihood": model.log_likelihood(data).tolist(),
        }
        kept = scored.cpu().numpy()
        by_event = {k: on_host(x)[kept] for k, x in event_tables.event_columns(data).items()} | {
            "background_probability": found.background_probability[scored].tolist(),
            "residual": goodness.residuals.tolist(),
            "parent_probability": found.parent_probability[scored].tolist(),
        }
        if model.space is not None:
            by_event["log_place"] = place_scores(model, data)[scored].tolist()
        for prefix, events in {"": scored, "parent_": found.parent[scored]}.items():
            files, rows = zip(*_files_and_rows(data, events.tolist()), strict=True)
            by_event |= {f"{prefix}file": files, f"{prefix}row": rows}
        for name, columns in (("sequences", by_sequence), ("events", by_event)):
            write_csv(folder.path / f"{name}.csv", columns)
        folder.write_figure("qq", figures.png(figures.qq(goodness)))


def _files_and_rows(data: EventSequences, events: Any) -> Iterator[tuple[str | None, int | None]]:
    return (data.locate(event) if event >= 0 else (None, None) for event in events)


def _ks_line(test: GoodnessOfFit) -> str:
    verdict = "rejected" if test.p_value < 0.05 else "not rejected"
    return f"statistic {test.statistic:.4f}, p = {test.p_value:.2g}: {verdict} at the 5% level"
