"""What commands say: results go to standard output, notes and warnings to standard error."""

import contextlib
import io
import os
import re
import sys
from collections.abc import Mapping

from tqdm.auto import tqdm

from torch_sgphp.data.text import two_columns

_OPTIONS = (
    "spells|start|end|window|period|support|past_window|unobserved|counts|separator|covariates"
)
_ADVISED = "skip_bad_rows|max_passes|max_pairs|max_events|time_format"
_PHRASES = {
    "space=True": "--space",
    "set day_first to true or false": "give --day-first or --no-day-first",
    "since and until": "--since and --until",
    "try excitation for a verdict": "see the verdict of sgphp fit",
    "or excitation for a verdict": "or see the verdict of sgphp fit",
    "try excitation for a range": "the verdict of sgphp fit gives a range",
}

# How messages name the keywords of `with_covariates`, and how the command line does.
_KEYWORDS = "time_format|timezone|time|sequence|where|fill"
_COVARIATE_PATTERNS = {
    r'\bwhere=\{"(.*?)": "(.*?)"\}': r"--covariate-where \1=\2",
    r'\bfill="?(hold|0)"?': r"--covariate-fill \1",
    r"^columns\b": "--covariates",
    rf"(^|give |name it in )({_KEYWORDS})\b=?": r"\1--covariate-\2",
    rf"\b({_KEYWORDS})=": r"--covariate-\1 ",
    "--covariate-time_format": "--covariate-time-format",
    "give read_events a timezone": "give --timezone",
    "give with_covariates": "give --covariate-files",
    "without like=": "without dates or files",
    "a dict of those by column": "COLUMN=VALUE",
}


def note(text: str) -> None:
    _tell(f"note: {text}")


def warn(text: str) -> None:
    _tell(f"warning: {text}")


def muted() -> contextlib.AbstractContextManager[io.StringIO]:
    """A context in which notes and warnings are not shown."""
    return contextlib.redirect_stderr(io.StringIO())


def show(rows: Mapping[str, str]) -> None:
    """Print labels and values in two columns."""
    print(two_columns(rows))


def is_first_rank() -> bool:
    """False in the further processes of a distributed run, even before they have met."""
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in names)


def reworded(text: str) -> str:
    """Reword a message of the library, with flags in place of Python's keyword arguments."""
    text = with_covariate_flags(text) if text.startswith("the covariate ") else text
    text = re.sub(
        rf'(?<![\w"\'/=?&-])({_OPTIONS})=(?!\d)("?)((?:[\w.]*\w)?)\2',
        lambda found: f"--{found[1].replace('_', '-')} {found[3]}".rstrip(),
        text,
    )
    text = re.sub(
        rf"\b(give|with|raise) ({_ADVISED})\b",
        lambda found: f"{found[1]} --{found[2].replace('_', '-')}",
        text,
    )
    for python, command_line in _PHRASES.items():
        text = text.replace(python, command_line)
    return text


def with_covariate_flags(text: str) -> str:
    for keyword, flag in _COVARIATE_PATTERNS.items():
        text = re.sub(keyword, flag, text)
    return text


def _tell(text: str) -> None:
    if is_first_rank():
        tqdm.write(reworded(text), file=sys.stderr)
