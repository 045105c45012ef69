"""`sgphp compare`."""

from pathlib import Path

from torch_sgphp.runner import console, results
from torch_sgphp.runner.config import option
from torch_sgphp.runner.contest import Comparison
from torch_sgphp.runner.folder import RunFolder

_WRITTEN = ("results.csv", "figures/curves.png", "figures/qq.png")


class Compare(Comparison):
    """Fit several models on one split, and score them all on the same test events.

    examples:
      sgphp compare collisions.csv --time DATE,TIME --sequence day --supports 15,60 --holdout 5
      sgphp compare --config configs/compare/case2.yaml
      sgphp compare --case 1 --support 6 --models "sgphp,sgphp inference=em,mine.py:MyModel"
    """

    out: Path | None = option(None, "the run folder; by default a new one under runs/", "FOLDER")
    overwrite: bool = option(False, "replace the earlier comparison in --out")

    def execute(self) -> None:
        if self.out is not None:
            self._folder().check(reuse=self.overwrite)
        from torch_sgphp.runner import entrants, overlays, standings, trials

        split = self.load()
        models = entrants.line_up(self, split)
        table = standings.Standings(split, self.convention)
        folder = self._folder()
        folder.open(self.to_yaml(omit=("out", "overwrite")), clear=True, also=_WRITTEN)
        for trial in trials.run_all(models, split, self.convention, folder.tensorboard):
            table.add(trial)
            table.write_csv(folder.path / "results.csv")  # An interruption loses one model only.
        folder.write_summary(table.summary() | {"device": self.device_type})
        if not table.scored:
            raise ValueError(f"no model could be scored: {folder.path}/summary.json says why")

        parts = {
            "trained on": split.train,
            "validated on": split.validation,
            "tested on": table.test,
        }
        rows = {key: results.sizes(len(x), x.num_events) for key, x in parts.items() if x}
        where = f"{folder.path} (see it with: tensorboard --logdir {folder.path})"
        console.show(rows | {"run folder": where})
        print(f"\n{table.describe()}")
        for name, figure in overlays.draw(table.scored, split).items():
            figure.savefig(folder.figure(name))

    def _folder(self) -> RunFolder:
        if self.out is not None:
            return RunFolder(self.out.expanduser(), "compare")
        name = f"case{self.case}" if self.case else self.files[0].stem
        return RunFolder.fresh(f"compare-{name}", "compare")
