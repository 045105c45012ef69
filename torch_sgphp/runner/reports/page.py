"""A page of HTML. All text goes through `_text`, so a name from a user's file stays text."""

import base64
import html
import time
from collections.abc import Iterable, Mapping, Sequence

from torch_sgphp import __version__
from torch_sgphp.runner.flags.parser import command_line
from torch_sgphp.runner.flags.schema import Command

# Should anything get past the escaping, the browser still runs no script and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; }
main { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ddd; }
.headline { font-size: 1.25rem; font-weight: 600; }
li { margin: 0.3rem 0; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-size: 0.92rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25rem 0.9rem 0.25rem 0; text-align: left; vertical-align: top; }
th { overflow-wrap: normal; }
tr + tr { border-top: 1px solid #eee; }
.numbers td { text-align: right; white-space: nowrap; }
.numbers th + th { text-align: right; }
.warnings { background: #fff6e0; border-left: 4px solid #e0a100; padding: 0.5rem 1rem 0.5rem 2rem; }
.figures { display: flex; flex-wrap: wrap; gap: 1rem; }
figure { margin: 0; flex: 0 1 30rem; }
figure.wide { flex-basis: 100%; }
img { max-width: 100%; }
figcaption, footer { color: #555; font-size: 0.88rem; }
footer { margin-top: 2rem; }
pre { background: #f5f5f5; padding: 0.8rem; white-space: pre-wrap; }
"""
_WIDE = 800  # pixels, from which a figure gets a row of its own


class Page:
    """Builds a page. Each method appends to it."""

    def __init__(self, title: str) -> None:
        self.title, self.parts = title, [_text("h1", title)]

    def heading(self, text: str) -> None:
        self.parts.append(_text("h2", text))

    def headline(self, text: str) -> None:
        self.parts.append(f'<div class="headline">{_text("p", text)}</div>')

    def paragraph(self, text: str) -> None:
        self.parts.append(_text("p", text))

    def items(self, lines: Iterable[str], *, warning: bool = False) -> None:
        if items := "".join(_text("li", line) for line in lines):
            self.parts.append(f'<ul class="{"warnings" * warning}">{items}</ul>')

    def table(self, rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> None:
        """Add a table whose rows begin with a label. With a header, the other cells are numbers."""
        lines = ["".join(_text("th", cell) for cell in header)] if header else []
        lines += [_text("th", row[0]) + "".join(_text("td", x) for x in row[1:]) for row in rows]
        body, kind = "".join(f"<tr>{line}</tr>" for line in lines), "numbers" * bool(header)
        self.parts.append(f'<div class="table"><table class="{kind}">{body}</table></div>')

    def figures(self, pictures: Mapping[str, bytes], captions: Mapping[str, str]) -> None:
        """Add those of the `pictures` that have a caption."""
        self.parts.append('<div class="figures">')
        for name in (name for name in captions if name in pictures):
            png, caption = pictures[name], captions[name]
            source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
            self.parts.append(
                f'<figure class="{"wide" * (int.from_bytes(png[16:20]) > _WIDE)}">'
                f'<img alt="{html.escape(name)}" src="{source}">'
                f"{_text('figcaption', caption)}</figure>"
            )
        self.parts.append("</div>")

    def finish(self, name: str, settings: Command) -> str:
        """The whole page, which ends with the command `name` that repeats the run."""
        self.heading("To repeat this")
        if line := command_line(name, settings):
            self.parts.append(_text("pre", line))
        else:
            self.paragraph(f"Save this as config.yaml, and run sgphp {name} --config config.yaml")
            self.parts.append(_text("pre", settings.to_yaml()))
        footer = _text("footer", f"torch_sgphp {__version__}, {time.strftime('%Y-%m-%d %H:%M')}")
        head = (
            f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"{_text('title', self.title)}<style>{_STYLE}</style>"
        )
        body = "\n".join([*self.parts, footer])
        return (
            f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>'
            f"<body><main>\n{body}\n</main></body></html>\n"
        )


def _text(tag: str, text: str) -> str:
    """An element with escaped text, which may be a file's name that is not valid Unicode."""
    return f"<{tag}>{html.escape(text.encode(errors='replace').decode())}</{tag}>"
