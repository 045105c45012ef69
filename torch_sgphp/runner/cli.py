"""The `sgphp` command."""

import functools
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

from torch_sgphp.runner.flags.parser import read_arguments
from torch_sgphp.runner.flags.schema import Command
from torch_sgphp.runner.output.claim import claimed
from torch_sgphp.runner.output.console import is_first_rank, warn
from torch_sgphp.runner.output.wording import reworded

# On the CPU, PyTorch reports a lack of memory as a plain RuntimeError.
_NO_MEMORY = re.compile(r"(can't allocate memory|not enough memory|std::bad_alloc).*")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Bad input gives one line on standard error, and status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that it cannot encode
    try:
        with warnings.catch_warnings():
            warn_once = functools.cache(warn)
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            command = parse(sys.argv[1:] if argv is None else argv)
            with claimed(command.out_folder):
                command.execute()
    except BrokenPipeError:  # As after `| head`. Python would flush, and fail again, as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, FloatingPointError, MemoryError, RuntimeError) as error:
        no_memory = _out_of_memory(error)
        if os.environ.get("SGPHP_TRACEBACK") or (isinstance(error, RuntimeError) and not no_memory):
            raise
        text = reworded(str(error)) or repr(error)
        if isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}"
        if no_memory:
            text = f"out of memory ({no_memory}): lower --memory-budget, or use less data at once"
        if is_first_rank() or not isinstance(error, ValueError):  # All ranks share their input.
            print(f"sgphp: error: {text}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _out_of_memory(error: Exception) -> str | None:
    """The cause in a few words if the error is a lack of memory, or else None."""
    text = str(error) or repr(error)
    if isinstance(error, RuntimeError) and (found := _NO_MEMORY.search(text)):
        text = found[0]
    elif not isinstance(error, MemoryError) and type(error).__name__ != "OutOfMemoryError":
        return None
    return ". ".join(text.splitlines()[0].split(". ")[:2])


def parse(argv: Sequence[str]) -> Command:
    """The command that these arguments ask for, with flags laid over its config file."""
    name, settings = read_arguments(argv)
    module = importlib.import_module(f"torch_sgphp.runner.commands.{name}")
    return getattr(module, f"{name.title()}Command").parse(settings)
