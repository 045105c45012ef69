"""Reword the library's messages for the command line, with flags in place of Python's keywords.

It works on text, since warnings are also stored in models and read back. A test checks that the
library still has each phrase below.
"""

import re

# Keywords that a message names as name=value, and those that it names after "give" or the like.
_OPTIONS = (
    "spells|start|end|window|period|support|past_window|unobserved|counts|separator|covariates"
)
_ADVISED = "skip_bad_rows|max_passes|max_pairs|max_events|time_format"
PHRASES = {
    "space=True": "--space",
    "set day_first to true or false": "give --day-first or --no-day-first",
    "since and until": "--since and --until",
    "try excitation for a verdict": "see the verdict of sgphp fit",
    "or excitation for a verdict": "or see the verdict of sgphp fit",
    "try excitation for a range": "the verdict of sgphp fit gives a range",
}
# The keywords of `with_covariates` have flags of their own, which begin with --covariate.
_KEYWORDS = "time_format|timezone|time|sequence|where|fill"
_COVARIATE_PATTERNS = {
    r'\bwhere=\{"(.*?)": "(.*?)"\}': r"--covariate-where \1=\2",
    r'\bfill="?(hold|0)"?': r"--covariate-fill \1",
    r"^columns\b": "--covariates",
    rf"(^|give |name it in )({_KEYWORDS})\b=?": r"\1--covariate-\2",
    rf"\b({_KEYWORDS})=": r"--covariate-\1 ",
    "--covariate-time_format": "--covariate-time-format",
}
COVARIATE_PHRASES = {
    "give read_events a timezone": "give --timezone",
    "give with_covariates": "give --covariate-files",
    "without like=": "without dates or files",
    "a dict of those by column": "COLUMN=VALUE",
}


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
    for python, command_line in PHRASES.items():
        text = text.replace(python, command_line)
    return text


def with_covariate_flags(text: str) -> str:
    """Reword a message about covariates, with their flags in place of Python's keywords."""
    for keyword, flag in (_COVARIATE_PATTERNS | COVARIATE_PHRASES).items():
        text = re.sub(keyword, flag, text)
    return text
