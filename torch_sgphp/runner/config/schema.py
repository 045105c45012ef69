"""Typed settings, in which every field is both a flag and a key of a YAML file."""

import codecs
import difflib
import reprlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import pydantic
import yaml

from torch_sgphp.data.notes import quoted

VERSION = 1
_MAX_BYTES = 10_000_000

Rivals = tuple[tuple[str, ...], ...]
Positive = Annotated[float, pydantic.Field(gt=0, allow_inf_nan=False)]
Fraction = Annotated[float, pydantic.Field(gt=0, lt=1)]
Count = Annotated[int, pydantic.Field(ge=1)]
Seed = Annotated[int, pydantic.Field(ge=0, lt=2**63)]
NumberOrText = Annotated[float | str, pydantic.Field(union_mode="left_to_right")]
_ONE_WILL_DO = pydantic.BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Paths = Annotated[list[Path], _ONE_WILL_DO]
Texts = Annotated[list[str], _ONE_WILL_DO]


def split_commas(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def split_pairs(value: Any) -> Any:
    """{column: values} from flags of the form COLUMN=VALUE."""
    if not isinstance(value, str | list):
        return value
    found: dict[str, list[str]] = {}
    for pair in [value] if isinstance(value, str) else value:
        if not isinstance(pair, str) or "=" not in pair:
            shown = repr(pair) if isinstance(pair, str) else f"a {type(pair).__name__}"
            raise ValueError(f"where and exclude must have the form COLUMN=VALUE, got {shown}")
        column, _, wanted = pair.partition("=")
        found.setdefault(column, []).append(wanted)
    return found


Names = Annotated[list[str], pydantic.BeforeValidator(split_commas)]
Filter = Annotated[dict[str, str | list[str]], pydantic.BeforeValidator(split_pairs)]


def option(default: Any, text: str, metavar: str | None = None, **argparse: Any) -> Any:
    """A field, with its help text and whatever else its flag tells `add_argument`."""
    extra = argparse | ({"metavar": metavar} if metavar else {})
    return pydantic.Field(default, description=text, json_schema_extra=extra)


class Section(pydantic.BaseModel):
    """Related settings. The docstring's first line is their heading in `--help`.

    Attributes:
        rivals: groups of settings, of which at most one each may be given.
    """

    rivals: ClassVar[Rivals] = ()

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def values_of(self, section: type["Section"]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in section.model_fields}

    @classmethod
    def all_rivals(cls) -> list[tuple[str, ...]]:
        return [group for base in cls.__mro__ for group in vars(base).get("rivals", ())]

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Check and convert settings, or raise a ValueError of one line."""
        try:
            return cls.model_validate(given)
        except pydantic.ValidationError as error:
            raise ValueError(_explain(error)) from None

    @pydantic.model_validator(mode="after")
    def _no_rivals(self) -> Self:
        fields = type(self).model_fields
        for group in self.all_rivals():
            given = [key for key in group if getattr(self, key) != fields[key].default]
            if len(given) > 1:
                raise ValueError(f"give only one of {' and '.join(map(flag, given))}")
        return self


class Command(Section):
    """A subcommand: it inherits its sections, and its docstring opens its `--help`."""

    positional: ClassVar[tuple[str, ...]] = ("files",)

    def execute(self) -> None:
        raise NotImplementedError

    @classmethod
    def inherited(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Settings from an earlier run, which those given override."""
        return {}

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        cls.check_keys(given, "the settings")
        return super().parse(cls.overlay(cls.inherited(given), given))

    @classmethod
    def overlay(cls, under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
        """Both sets of settings. One in `over` displaces its rivals, as `period` does `window`."""
        displaced = {key for group in cls.all_rivals() if over.keys() & group for key in group}
        return {key: value for key, value in under.items() if key not in displaced} | dict(over)

    @classmethod
    def read(cls, path: Path) -> dict[str, Any]:
        """A config file's settings, which must all be this command's."""
        values = read_config(path)
        cls.check_keys(values, str(path))
        return values

    @classmethod
    def check_keys(cls, values: Mapping[str, Any], where: str) -> None:
        for key in values:
            if key not in cls.model_fields:
                hint = suggestion(key, list(cls.model_fields)) or "; --help lists the keys"
                raise ValueError(f"unknown key {reprlib.repr(key)} in {where}{hint}")

    def to_plain(self) -> dict[str, Any]:
        """Every setting in the order of `--help`, with input paths that work from any folder."""
        values = self.model_dump(mode="json")
        for key, value in values.items():
            if key.endswith("files"):
                values[key] = [_absolute(path) for path in value]
            elif key == "run":
                values[key] = _absolute(value)
        order = (key for section in sections(type(self)) for key in own_fields(section))
        return {key: values[key] for key in (*self.positional, *order)}

    def to_yaml(self, *, omit: tuple[str, ...] = ()) -> str:
        values = {key: value for key, value in self.to_plain().items() if key not in omit}
        return yaml.safe_dump({"version": VERSION} | values, sort_keys=False, allow_unicode=True)


def sections(command: type[Command]) -> list[type[Section]]:
    """The sections that a command inherits, and then the command itself."""
    return [base for base in (*command.__mro__[1:], command) if issubclass(base, Section)]


def own_fields(section: type[Section]) -> list[str]:
    """The fields that a section adds to those that it inherits."""
    bases = [base for base in section.__bases__ if issubclass(base, Section)]
    return [name for name in section.model_fields if all(name not in b.model_fields for b in bases)]


def flag(key: str) -> str:
    return {"files": "FILE", "run": "RUN"}.get(key, f"--{key.replace('_', '-')}")


def suggestion(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"; did you mean {close[0]}?" if close else ""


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
        if key.endswith("files") and isinstance(value, str | list):
            names = [value] if isinstance(value, str) else value
            values[key] = [_beside(path, name) for name in names]
    return values


def _locate(mark: Any) -> str:
    """A line's number, and its text with any odd character spelled out."""
    text = mark.buffer.rstrip("\0").splitlines()[mark.line : mark.line + 1]
    return f"line {mark.line + 1}" + "".join(f", {quoted(line)}" for line in text)


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().resolve())


def _beside(config: Path, name: Any) -> Any:
    if isinstance(name, str) and (config.parent / name).exists():
        return config.parent / name
    return name


def _explain(error: pydantic.ValidationError) -> str:
    """The first bad setting, the rule that it breaks, and its value."""
    first, *others = error.errors()
    if first["type"] == "value_error":
        return str(first["ctx"]["error"])
    key = str(first["loc"][0])
    if first["type"] == "missing":
        return f"{flag(key)} is required; see --help"
    rules = (e["msg"] for e in (first, *others) if e["loc"][:1] == (key,))
    rule = " or ".join(r.removeprefix("Input should be ").split(", unable")[0] for r in rules)
    return f"{key} must be {rule}, got {reprlib.repr(first['input'])}"
