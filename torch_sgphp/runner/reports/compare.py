"""The report of `sgphp compare`."""

from collections.abc import Iterator, Mapping

from torch_sgphp.runner.comparison.table import Part, ResultsTable
from torch_sgphp.runner.reports.page import Page

_SIGNIFICANT = 2.0  # standard errors


def page(
    name: str, results: ResultsTable, sizes: Mapping[str, str], pictures: Mapping[str, bytes]
) -> Page:
    page = Page(f"Models compared on {name}")
    page.heading("Findings")
    page.items(_findings(results))
    page.heading("Scores")
    header, *rows = results.cells()
    page.table(rows, header)
    page.paragraph(results.legend().replace("\n", " "))
    if results.spatial:
        header, *rows = results.place_cells()
        page.table(rows, header)
        page.paragraph(results.place_legend().replace("\n", " "))
    header, *rows = results.metric_cells()
    page.table(rows, header)
    page.paragraph(results.metric_legend().replace("\n", " "))
    page.figures(pictures, {"scores": "Each bar reaches two standard errors to either side."})
    page.table(sizes.items())
    page.heading("Warnings")
    if warnings := results.warnings():
        page.items(warnings, warning=True)
    else:
        page.paragraph("No model gave any.")
    if results.split.notes:
        page.paragraph("While the data was read:")
        page.items(results.split.notes)
    page.heading("Curves and checks")
    captions = {
        "curves": "The baseline is the rate of events that nothing triggered. The trigger is what "
        "one event adds to the rate, so long after it.",
        "qq": "Under a model that is right, nearly all points lie within the band.",
    }
    page.figures(pictures, captions)
    return page


def _ranking(results: ResultsTable, part: Part) -> Iterator[str]:
    """The best model on that part of the likelihood, and how far behind it each other one is."""
    key = "test_ll_per_event" if part == "time" else f"{part}_ll_per_event"
    scored = [row for row in results.rows if row[key] is not None]
    best, *others = sorted(scored, key=lambda row: -row[key])
    on = "On time and place together, " if part == "total" else "On time alone, "
    on *= bool(results.spatial)
    if others or part == "time":
        verdict = "predicts the test events best"
    else:
        verdict = "is the only model that was scored"
    yield f"{on}{best['model']} {verdict}, with {best[key]:.4f} nats an event."
    for row in others:
        lead, error = results.difference(best["model"], row["model"], part)
        verdict = "clearly behind" if lead > _SIGNIFICANT * error else "behind, within the noise"
        yield f"{on}{row['model']} is {verdict}, by {lead:.4f} (standard error {error:.4f})."


def _findings(results: ResultsTable) -> Iterator[str]:
    if results.spatial:
        yield from _ranking(results, "total")
    yield from _ranking(results, "time")
    scored = [row for row in results.rows if not row["error"]]
    passing = [row["model"] for row in scored if row["p_value"] >= 0.05]
    yield (
        "The gaps between test events agree with those expected by "
        f"{', '.join(passing) or 'none of the models'} (Kolmogorov-Smirnov test, at the 5% level)."
    )
