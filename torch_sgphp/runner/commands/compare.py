"""`sgphp compare`."""

from pathlib import Path

from torch_sgphp.runner.config.comparison import Comparison
from torch_sgphp.runner.config.schema import option
from torch_sgphp.runner.output import console, results
from torch_sgphp.runner.output.folder import RunFolder

_WRITTEN = ("results.csv", "paired.csv", "figures/curves.png", "figures/qq.png")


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
        from torch_sgphp.runner.comparison import figures, models, scoring, table

        split = self.load()
        entered = models.line_up(self, split)
        standings = table.Standings(split, self.convention)
        folder = self._folder()
        folder.open(self.to_yaml(omit=("out", "overwrite")), clear=True, also=_WRITTEN)
        for trial in scoring.run_all(entered, split, self.convention, folder.tensorboard):
            standings.add(trial)
            standings.write_csv(folder.path / "results.csv")  # An interrupt loses one model only.
        standings.write_pairs(folder.path / "paired.csv")
        folder.write_summary(standings.summary() | {"device": self.device_type})
        if not standings.scored:
            raise ValueError(f"no model could be scored: {folder.path}/summary.json says why")

        parts = {
            "trained on": split.train,
            "validated on": split.validation,
            "tested on": standings.test,
        }
        rows = {key: results.sizes(len(x), x.num_scored) for key, x in parts.items() if x}
        where = f"{folder.path} (see it with: tensorboard --logdir {folder.path})"
        console.show(rows | {"run folder": where})
        print(f"\n{standings.describe()}")
        for name, figure in figures.draw(standings.scored, split).items():
            folder.write_figure(name, figure.savefig)

    def _folder(self) -> RunFolder:
        if self.out is not None:
            return RunFolder(self.out.expanduser(), "compare")
        name = f"case{self.case}" if self.case else self.files[0].stem
        return RunFolder.fresh(f"compare-{name}", "compare")
