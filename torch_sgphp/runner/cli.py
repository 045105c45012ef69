"""The `sgphp` command."""

import argparse
import importlib.metadata
import inspect
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import torch

from torch_sgphp.runner.commands.benchmark import Benchmark
from torch_sgphp.runner.commands.compare import Compare
from torch_sgphp.runner.commands.evaluate import Evaluate
from torch_sgphp.runner.commands.fit import Fit
from torch_sgphp.runner.commands.forecast import Forecast
from torch_sgphp.runner.commands.simulate import Simulate
from torch_sgphp.runner.config.effects import reworded
from torch_sgphp.runner.config.schema import Command, flag, own_fields, sections, suggestion
from torch_sgphp.runner.output.console import is_first_rank, warn

# A command's module imports Lightning, pandas and matplotlib only as it runs: `--help` stays quick.
COMMANDS: dict[str, type[Command]] = {
    "fit": Fit,
    "compare": Compare,
    "evaluate": Evaluate,
    "forecast": Forecast,
    "simulate": Simulate,
    "benchmark": Benchmark,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Bad input gives one line on standard error, and status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A type's name must not cost the result.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(reworded(str(message)))
            parse(sys.argv[1:] if argv is None else argv).execute()
    except BrokenPipeError:  # As after `| head`. Python would flush, and fail again, as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, FloatingPointError, MemoryError, torch.OutOfMemoryError) as error:
        if os.environ.get("SGPHP_TRACEBACK"):
            raise
        text = reworded(str(error)) or repr(error)
        if isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}"
        if isinstance(error, MemoryError | torch.OutOfMemoryError):
            cause = ". ".join(text.splitlines()[0].split(". ")[:2])
            text = f"out of memory ({cause}): lower --memory-budget, or use less data at once"
        if is_first_rank() or not isinstance(error, ValueError):  # All ranks share their input.
            print(f"sgphp: error: {text}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def parse(argv: Sequence[str]) -> Command:
    """The command that these arguments ask for, with flags laid over its config file."""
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
    return command.parse(command.overlay(stored, given))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _overview() -> argparse.ArgumentParser:
    parser = _Parser(prog="sgphp", description="Bayesian nonparametric Hawkes processes.")
    parser.add_argument(
        "--version", action="version", version=importlib.metadata.version("torch_sgphp")
    )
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
