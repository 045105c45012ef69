"""The report of `sgphp fit`."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch_sgphp.analysis.conditional import conditioned
from torch_sgphp.analysis.goodness import GoodnessOfFit, rescaled_test
from torch_sgphp.data.distances import spoken_distance
from torch_sgphp.data.durations import amount
from torch_sgphp.data.notes import counted
from torch_sgphp.data.units import SECONDS
from torch_sgphp.inference.selection.trials import beginning
from torch_sgphp.inference.selection.verdict import Excitation
from torch_sgphp.nn.feedback.curves import RATIO_WITH_FEEDBACK
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.summary import GIVEN, NO_TRIGGER
from torch_sgphp.runner.config.splitting import Split
from torch_sgphp.runner.output import verdict
from torch_sgphp.runner.output.effects import figure_names
from torch_sgphp.runner.output.wording import reworded
from torch_sgphp.runner.reports.page import Page

_MOST_CHECKED = 5000  # events
_MOST_LINKS = 20
_NEGLIGIBLE = 0.02  # a branching ratio
_OFFSPRING_ROWS = ("trigger", "spread", "link")  # how such rows of the summary begin
_CURVES = {
    "baseline": "The baseline: the rate of events that nothing triggered. Any band holds 90%.",
    "trigger": "The trigger: what one event adds to the rate, so long after it. Its area is the "
    "number of events that it triggers, given this model.",
    "spread": "The spread: where an event's offspring fall, by their distance from it.",
    "links": "How many events of each type one event triggers directly, given this model.",
    "trigger_grid": "The trigger of each link, with its area. Of over six types, these are the "
    "six with the strongest links.",
}
_PREFIXES = {
    "baseline": "Events that nothing triggered come at a rate of ",
    "trigger": "",
    "spread": "",
    "map": "",
    "levels": "The levels of whole sequences ",
    "partial pooling": "",
    "spells": "Busy and quiet spells: ",
}


class Check(NamedTuple):
    """The goodness of fit, on some events of one `part` of the data."""

    part: str
    result: GoodnessOfFit


def check(model: SGPHP, split: Split) -> Check:
    """Test the fit on a few thousand events, held-out ones if there are any."""
    parts = {"test": split.test, "validation": split.validation, "training": split.train}
    name, data = next((k, x) for k, x in parts.items() if x is not None and x.num_scored)
    return Check(name, rescaled_test(conditioned(model, beginning(data, _MOST_CHECKED)), None))


def page(
    name: str,
    model: SGPHP,
    summary: dict[str, Any],
    rows: Mapping[str, str],
    checked: Check,
    notes: tuple[str, ...],
    pictures: Mapping[str, bytes],
    found: Excitation | None,
) -> Page:
    """Build the report from summary.json, the printed `rows` and the reader's `notes`."""
    page = Page(f"A Hawkes process fitted to {name}")
    if found is None:
        page.heading("Findings")
        page.items(_findings(summary, rows, None))
    else:
        _add_verdict(page, found, pictures)
    page.heading("Warnings")
    if warnings := summary["warnings"][len(notes) :]:
        page.items((_sentence(reworded(text)) for text in warnings), warning=True)
    else:
        page.paragraph("The fit gave none.")
    if notes:
        page.paragraph("While the data was read:")
        page.items(map(reworded, notes))
    if found is not None:
        page.heading("The saved model")
        page.paragraph("The rest of this page is about the one model that was saved.")
        page.items(_findings(summary, rows, found))
    page.heading("Curves")
    page.figures(pictures, _CURVES)
    if "space" in summary:
        _add_map(page, summary["space"], model.unit, pictures)
    if model.effects:
        page.heading("Effects")
        names = figure_names(model.settings.effect_names)
        captions = {stem: f"{name} {rows[f'effect of {name}']}." for name, stem in names.items()}
        captions["feedback"] = "How the recent history multiplies the rate. At 1 it does nothing."
        page.figures(pictures, captions)
    page.heading("Checks")
    page.items(_checks(summary, checked))
    page.figures(pictures, {"qq": "If the model is right, nearly all points lie within the band."})
    page.heading("The fit")
    page.table(rows.items())
    if "auto" in summary:
        page.heading("The search")
        page.paragraph("Scores are in nats an event of the validation data, and higher is better.")
        page.table(map(_choice, summary["auto"]["table"]), ("choice", "score", "gain", "kept"))
    return page


def _add_verdict(page: Page, found: Excitation, pictures: Mapping[str, bytes]) -> None:
    page.heading("Do events trigger each other?")
    first, *others = found.sentences
    page.headline(first)
    page.items(others)
    caption = (
        "Each line is one explanation of the same events. Its branching ratio is the number of "
        "events that one event directly triggers, if that explanation is right."
    )
    page.figures(pictures, {"explanations": caption})
    page.table(map(verdict.cells, found.explanations), verdict.HEADER)
    page.paragraph(
        "Each ratio is given its own explanation. The fewer nats one is behind the best, the "
        "better it fits. In one that wanders, events come in busy and quiet spells for outside "
        "reasons, such as the weather."
    )
    if held := [link for link in found.link_rows if link.holds]:
        links = (
            (f"{x.source} to {x.target}", f"{x.ratio:.2f}", f"{x.low:.2f} to {x.high:.2f}")
            for x in held[:_MOST_LINKS]
        )
        page.table(links, ("link that holds", "under the best", "under all that fit"))


def _add_map(
    page: Page, space: dict[str, Any], unit: str | None, pictures: Mapping[str, bytes]
) -> None:
    page.heading("The busiest places")
    caption = "The map: where events that nothing triggered happen, on a logarithmic scale."
    page.figures(pictures, {"map": caption})
    radius = spoken_distance(space["hot_spot_radius"], space["unit"])
    page.paragraph(f"Each row counts such events within {radius} of a numbered place.")
    per, scale = ("day", SECONDS["day"] / SECONDS[unit]) if unit else ("unit of time", 1)
    names = list(space["hot_spots"][0])[:2]
    # To about a tenth of the radius, where a degree is about 100 km.
    digits = max(1 + 2 * bool(space["unit"]) - math.floor(math.log10(space["hot_spot_radius"])), 0)
    rows = (
        [
            str(number),
            *(f"{spot[name]:.{digits}f}" for name in names),
            f"{spot['share']:.2%}",
            amount(scale * spot["rate"], None, 3),
        ]
        for number, spot in enumerate(space["hot_spots"], 1)
    )
    page.table(rows, ("place", *names, "share", f"expected events per {per}"))


def _ratio(summary: dict[str, Any], *, alone: bool) -> str:
    """The saved model's ratio in words, and its meaning if it is `alone`, with no verdict."""
    ratio, (low, high) = summary["branching_ratio"], summary["branching_ratio_interval"]
    text = f"The branching ratio is {ratio:.2f} (90% interval {low:.2f} to {high:.2f}), {GIVEN}"
    if "feedback" in summary:
        return f"{text}. With feedback, that counts {RATIO_WITH_FEEDBACK}."
    if not alone:
        return f"{text}."
    if high < _NEGLIGIBLE:
        meaning = "events do not seem to trigger each other"
    elif low < _NEGLIGIBLE:
        meaning = "the data does not settle whether events trigger each other at all"
    elif ratio >= 1:
        meaning = "each event triggers at least one more, so cascades need never end"
    else:
        meaning = f"on average, 100 events directly trigger {100 * ratio:.0f} more"
    return (
        f"{text}. If the model is right, {meaning}. Anything else that brings events together, "
        "and that the model lacks, counts towards the ratio, so it is no proof of cause. "
        "There is no verdict over other explanations, which --excitation seeks."
    )


def _findings(
    summary: dict[str, Any], rows: Mapping[str, str], found: Excitation | None
) -> Iterator[str]:
    """The findings of the saved model, except any that the verdict puts in doubt."""
    yield _ratio(summary, alone=found is None)
    doubted: tuple[str, ...] = ()
    if found is not None and verdict.disagreement(found, summary):
        doubted = ("baseline", *_OFFSPRING_ROWS)
    elif found is not None and found.low < NO_TRIGGER:
        doubted = _OFFSPRING_ROWS
    for label, text in rows.items():
        if label.startswith(doubted):
            continue
        if label in _PREFIXES:
            yield _sentence(_PREFIXES[label] + text.replace("from ", "", label == "baseline"))
        elif label.startswith("spread by "):
            yield f"As for the mark {label.removeprefix('spread by ')}, {text}."
        elif label == "links":
            yield f"Of the links between types, {text}."
        elif label.startswith("link "):
            yield f"From {label.removeprefix('link ')}, each event triggers {text}."
    for name, effect in summary.get("effects", {}).items():
        if effect["kind"] != "feedback":
            yield f"The {effect['kind']} {name} {rows[f'effect of {name}']}."


def _checks(summary: dict[str, Any], checked: Check) -> Iterator[str]:
    part, result = checked
    steps = " and ".join(counted(one["steps"], f"{one['stage']} step") for one in summary["stages"])
    yield f"The fit {'converged' if summary['converged'] else 'had NOT converged'} after {steps}."
    if (score := summary["test_ll_per_event"]) is not None:
        yield (
            f"It scores {score:.4f} nats an event on the test data. That figure means something "
            "only beside another model's on the same events, as from sgphp compare."
        )
    yield (
        f"Where {result.events:,} {part} events came, the model expected "
        f"{result.expected_events:,.0f}."
    )
    outcome = "are not those" if result.p_value < 0.05 else "agree with those"
    lenient = " The test is lenient on training data: --holdout keeps some back."
    yield (
        f"The gaps between them {outcome} that it expects (Kolmogorov-Smirnov distance "
        f"{result.statistic:.3f}, p = {result.p_value:.2g}).{lenient * (part == 'training')}"
    )


def _choice(row: dict[str, Any]) -> list[str]:
    score = row["note"] if row["score"] is None else f"{row['score']:.4f}"
    gain = "" if row["gain"] is None else f"{row['gain']:+.4f}"
    return [row["choice"], score, gain, "yes" * row["kept"]]


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."
