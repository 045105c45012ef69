"""Keep a user's names legible in figures, however long they are and in whichever script."""

import collections
import functools
import os
import unicodedata
import warnings
from collections.abc import Sequence

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.text import Text

from torch_sgphp.data.text import figure_text

_LONGEST, _CONTEXT = 24, 4  # characters


def short_labels(names: Sequence[str]) -> list[str]:
    """Shorten long names by their middle or, if they differ only there, by their beginning."""
    half, alike = _LONGEST // 2, collections.defaultdict(list)
    for name in dict.fromkeys(names):
        alike[name if len(name) <= _LONGEST else f"{name[:half]}…{name[1 - half :]}"].append(name)
    labels = {group[0]: figure_text(label) for label, group in alike.items()}
    for group in (group for group in alike.values() if len(group) > 1):
        same = len(os.path.commonprefix(group)) - _CONTEXT  # noqa: RUF071
        labels |= zip(group, short_labels([f"…{name[same:]}" for name in group]), strict=True)
    return [labels[name] for name in names]


def add_fonts(artist: Artist) -> None:
    """Give each text of `artist` the installed fonts that it needs, or warn if there are none."""
    lacking = set[str]()
    for text in artist.findobj(lambda each: isinstance(each, Text)):
        assert isinstance(text, Text)
        if text.get_text().isascii():
            continue
        families = list(text.get_fontfamily())
        own = font_manager.findfont(text.get_fontproperties())
        for letter in sorted(set(text.get_text()) - {"\n"}):
            if ord(letter) in _letters(own):
                continue
            if (family := _family_with(letter)) is None:
                lacking.add(unicodedata.name(letter, "such").split()[0])
            elif family not in families:
                families.append(family)
        text.set_fontfamily(families)
    for script in sorted(lacking):
        warnings.warn(
            f"matplotlib knows no font with {script} characters, so figures show boxes for them: "
            "install one, such as Noto Sans, and delete matplotlib's font cache",
            stacklevel=1,
        )


@functools.cache
def _family_with(letter: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda x: ("Sans" not in x.name, x.name))
    real = (font for font in fonts if not font.name.startswith("Last Resort"))  # It draws boxes.
    return next((font.name for font in real if ord(letter) in _letters(font.fname)), None)


@functools.lru_cache(maxsize=64)
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # Matplotlib's list of fonts may be out of date.
        return frozenset()
