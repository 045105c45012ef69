"""Read a config file."""

import codecs
import reprlib
from pathlib import Path
from typing import Any

import yaml

from torch_sgphp.data.notes import quoted

VERSION = 1
_MAX_BYTES = 10_000_000


class _Loader(yaml.BaseLoader):
    """Leaves all but null as text for the field's own type to read: `NO` and `1:30` stay text."""

    def construct_scalar(self, node: Any) -> Any:
        return None if not node.style and node.value in ("", "~", "null") else node.value

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        None, None, f"{key.value} is set twice", key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def read_config(path: Path) -> dict[str, Any]:
    """The keys of a YAML or JSON file, spelled with underscores, and their unconverted values.

    An input file that lies beside the config file is found there.
    """
    with path.open("rb") as file:
        raw = file.read(_MAX_BYTES + 1)
    if len(raw) > _MAX_BYTES:
        raise ValueError(f"{path} is over {_MAX_BYTES:,} bytes, too large for a config file")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        content = yaml.load(raw.decode("utf-16" if wide else "utf-8-sig"), _Loader) or {}
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: this is not UTF-8 text; save it as UTF-8") from None
    except yaml.MarkedYAMLError as error:
        raise ValueError(f"{path}, {_locate(error.problem_mark)}: {error.problem}") from None
    except (yaml.YAMLError, RecursionError):
        raise ValueError(f"{path} cannot be read as YAML; save it as UTF-8 text") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold lines of `key: value`, got {reprlib.repr(content)}")
    values = {str(key).replace("-", "_"): value for key, value in content.items()}
    if len(values) < len(content):
        raise ValueError(f"{path} sets a key twice, with hyphens and with underscores")
    if (version := values.pop("version", str(VERSION))) != str(VERSION):
        raise ValueError(
            f"{path} has format version {reprlib.repr(version)} and this release reads "
            f"version {VERSION}: upgrade torch_sgphp"
        )
    for key, value in values.items():
        if (key.endswith("files") or key == "holidays") and isinstance(value, str | list):
            names = [value] if isinstance(value, str) else value
            values[key] = [_beside(path, name) for name in names]
        elif key == "region" and value:
            values[key] = _beside(path, value)
    return values


def _locate(mark: Any) -> str:
    """A line's number, and its text with any odd character spelled out."""
    text = mark.buffer.rstrip("\0").splitlines()[mark.line : mark.line + 1]
    return f"line {mark.line + 1}" + "".join(f", {quoted(line)}" for line in text)


def _beside(config: Path, name: Any) -> Any:
    if isinstance(name, str) and (config.parent / name).exists():
        return config.parent / name
    return name
