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
        standings, horizon = table.Standings(split, self.convention), self.horizon_in(split)
        folder = asked or RunFolder.fresh(f"compare-{self.stem}", "compare")
        folder.open(self.to_yaml())
        contest = scoring.TrialRunner(
            split=split, convention=self.convention, horizon=horizon, seed=self.seed, folder=folder
        )
        for trials in contest.run_all(entered):
            standings.add(trials)
            standings.write_csv(folder.path / "results.csv")  # An interrupt loses one model only.
        standings.write_pairs(folder.path / "paired.csv")
        folder.write_summary(standings.summary() | {"device": self.device_type, "horizon": horizon})
        if not standings.scored:
            raise ValueError(f"no model could be scored: {folder.path}/summary.json says why")

        standings.write_tables(folder.path)
        print(f"{standings.describe()}\n", flush=True)
        pictures = {name: png(figure) for name, figure in figures.draw(standings).items()}
        for name, picture in pictures.items():
            folder.write_figure(name, picture)
        with SummaryWriter(str(min(folder.tensorboard.iterdir()))) as writer:
            board.add_figures(writer, pictures, 0)
            board.add_lines(writer, "all warnings", [*split.notes, *standings.warnings()], 0)
        parts = {"trained": split.train, "validated": split.validation, "tested": split.test}
        rows = {f"{key} on": sizes(len(x), x.num_scored) for key, x in parts.items() if x}
        report = page(self.title, standings, rows, pictures).finish("compare", self)
        console.show(rows | folder.write_report(report))
