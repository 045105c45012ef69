"""Parse a command line into settings, and write settings back as a command line."""

import argparse
import inspect
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_sgphp import __version__
from torch_sgphp.runner.flags.commands import COMMANDS
from torch_sgphp.runner.flags.schema import (
    NOT_STORED,
    Command,
    flag,
    own_fields,
    sections,
    suggestion,
)


def read_arguments(argv: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """The command's name, and its flags laid over its config file. Values are still text."""
    if not argv or argv[0] not in COMMANDS:
        _overview().parse_args(argv[:1] or ["--help"])
    command = COMMANDS[argv[0]]
    parser = _parser(argv[0], command)
    parsed, unknown = parser.parse_known_intermixed_args(argv[1:])
    if unknown:
        word = unknown[0].partition("=")[0]
        hint = suggestion(word, [flag(key) for key in (*command.model_fields, "config")])
        raise ValueError(f"unknown argument {word}{hint or f'; see {parser.prog} --help'}")
    given = {key: value for key, value in vars(parsed).items() if value not in (None, [])}
    stored = command.read(Path(given.pop("config"))) if "config" in given else {}
    return argv[0], command.overlay(stored, given)


def command_line(name: str, settings: Command) -> str | None:
    """A command line that gives these settings, or None if one needs a config file."""
    command, words = COMMANDS[name], [name]
    wanted = {k: v for k, v in settings.model_dump(mode="json").items() if k not in NOT_STORED}
    for key in settings.to_plain():
        if key in wanted and wanted[key] != command.model_fields[key].default:
            words += _words(command, key, wanted[key])
    try:
        found = command.parse(read_arguments(words)[1]).model_dump(mode="json")
    except ValueError:
        return None
    return shlex.join(["sgphp", *words]) if wanted.items() <= found.items() else None


def _words(command: type[Command], key: str, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [flag(key if value else f"no_{key}")]
    if isinstance(value, dict):
        value = [f"{k}={x}" for k, v in value.items() for x in (v if isinstance(v, list) else [v])]
    each = value if isinstance(value, list) else [value]
    texts = [repr(x).removesuffix(".0") if isinstance(x, float) else str(x) for x in each]
    how = _keywords(command, key)
    if "nargs" in how:
        texts = [f"./{text}" if text.startswith("-") else text for text in texts]
        return texts if key in command.positional else [flag(key), *texts]
    texts = texts if how.get("action") == "append" else [",".join(texts)]
    pairs = ([f"{flag(key)}={x}"] if x.startswith("-") else [flag(key), x] for x in texts)
    return [word for pair in pairs for word in pair]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _overview() -> argparse.ArgumentParser:
    parser = _Parser(prog="sgphp", description="Bayesian nonparametric Hawkes processes.")
    parser.add_argument("--version", action="version", version=__version__)
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        choices.add_parser(name, help=_heading(command))
    return parser


def _parser(name: str, command: type[Command]) -> argparse.ArgumentParser:
    operands = ("[FILE ...]" if key == "files" else key.upper() for key in command.positional)
    parser = _Parser(
        prog=f"sgphp {name}",
        usage=f"%(prog)s {' '.join(operands)} [options]",
        description=inspect.getdoc(command),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "--config", metavar="YAML", help="a file with any of these flags as keys; flags override it"
    )
    for key in command.positional:
        parser.add_argument(key, **_keywords(command, key))
    for section in sections(command):
        group = parser.add_argument_group(
            f"sgphp {name} itself" if section is command else _heading(section)
        )
        for key in own_fields(section):
            if key not in command.positional:
                group.add_argument(flag(key), **_keywords(command, key))
    return parser


def _keywords(command: type[Command], key: str) -> dict[str, Any]:
    """What `add_argument` needs. Values stay text, to be converted as a config file's are."""
    field = command.model_fields[key]
    text = field.description or ""
    keywords: dict[str, Any] = dict(field.json_schema_extra or {})  # type: ignore[arg-type]
    if field.annotation in (bool, bool | None):
        keywords["action"] = argparse.BooleanOptionalAction
    elif field.default and isinstance(field.default, str | int | float):
        text += f" (default: {field.default:{'g' if isinstance(field.default, float) else ''}})"
    return keywords | {"help": text.replace("%", "%%")}


def _heading(section: type) -> str:
    line = (section.__doc__ or "").partition("\n")[0].rstrip(".")
    return line[:1].lower() + line[1:]
