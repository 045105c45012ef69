"""`sgphp compare`."""

from torch.utils.tensorboard import SummaryWriter

from torch_sgphp.data.notes import sizes
from torch_sgphp.runner.comparison import figures, models, scoring, table
from torch_sgphp.runner.config.comparison import Comparison
from torch_sgphp.runner.output import board, console
from torch_sgphp.runner.output.figures import png
from torch_sgphp.runner.output.folder import RunFolder
from torch_sgphp.runner.reports.compare import page


class CompareCommand(Comparison):
    def execute(self) -> None:
        asked = RunFolder.asked_for(self.out, "compare", reuse=self.overwrite)
        split = self.load()
        entered = models.with_seeds(models.build_all(self, split), self, split)
        results, horizon = table.ResultsTable(split, self.convention), self.horizon_in(split)
        folder = asked or RunFolder.fresh(f"compare-{self.stem}", "compare")
        folder.open(self.to_yaml())
        runner = scoring.TrialRunner(
            split=split, convention=self.convention, horizon=horizon, seed=self.seed, folder=folder
        )
        for trials in runner.run_all(entered):
            results.add(trials)
            results.write_csv(folder.path / "results.csv")  # An interrupt loses one model only.
        results.write_pairs(folder.path / "paired.csv")
        folder.write_summary(results.summary() | {"device": self.device_type, "horizon": horizon})
        if not results.scored:
            raise ValueError(f"no model could be scored: {folder.path}/summary.json says why")

        results.write_tables(folder.path)
        print(f"{results.describe()}\n", flush=True)
        pictures = {name: png(figure) for name, figure in figures.draw(results).items()}
        for name, picture in pictures.items():
            folder.write_figure(name, picture)
        with SummaryWriter(str(min(folder.tensorboard.iterdir()))) as writer:
            board.add_figures(writer, pictures, 0)
            board.add_lines(writer, "all warnings", [*split.notes, *results.warnings()], 0)
        parts = {"trained": split.train, "validated": split.validation, "tested": split.test}
        rows = {f"{key} on": sizes(len(x), x.num_scored) for key, x in parts.items() if x}
        report = page(self.title, results, rows, pictures).finish("compare", self)
        console.show(rows | folder.write_report(report))
