"""A table of text cells, under its header: for a terminal, as Markdown and as LaTeX."""

import re

Cells = list[list[str]]

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "±": r"$\pm$",
} | {character: f"\\{character}" for character in "&%$#_{}"}


def aligned(cells: Cells) -> str:
    widths = [max(len(line[i]) for line in cells if i < len(line)) for i in range(len(cells[0]))]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for name, *rest in cells
    )


def markdown(cells: Cells) -> str:
    header, *rows = ([re.sub(r"[\\|*<\[`]", r"\\\g<0>", x) for x in line] for line in _full(cells))
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, rule, *rows))


def latex(cells: Cells) -> str:
    """A tabular, which needs the package booktabs."""

    def escaped(cell: str) -> str:
        return re.sub(r"^-(?=\d)", "$-$", cell.translate(str.maketrans(_LATEX)))

    header, *rows = (" & ".join(map(escaped, line)) + r" \\" for line in _full(cells))
    begin = rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}"
    lines = [begin, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def _full(cells: Cells) -> Cells:
    return [line + [""] * (len(cells[0]) - len(line)) for line in cells]
