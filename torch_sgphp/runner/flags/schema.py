"""Typed settings, in which every field is both a flag and a key of a YAML file."""

import difflib
import reprlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import pydantic
import yaml

from torch_sgphp.data.distances import checked_distance
from torch_sgphp.data.durations import seconds_in
from torch_sgphp.runner.flags.files import VERSION, read_config

NOT_STORED = ("out", "overwrite", "resume")

KeyGroups = tuple[tuple[str, ...], ...]
Positive = Annotated[float, pydantic.Field(gt=0, allow_inf_nan=False)]
# A duration such as "3h" stays text until the data's unit is known.
Length = Annotated[
    Positive,
    pydantic.WrapValidator(lambda value, number: value if seconds_in(value) else number(value)),
    pydantic.PlainSerializer(lambda value: value),
]
Fraction = Annotated[float, pydantic.Field(gt=0, lt=1)]
Count = Annotated[int, pydantic.Field(ge=1)]
Seed = Annotated[int, pydantic.Field(ge=0, lt=2**63)]
NumberOrText = Annotated[float | str, pydantic.Field(union_mode="left_to_right")]
Distance = Annotated[
    NumberOrText,
    pydantic.AfterValidator(lambda value, info: checked_distance(info.field_name, value)),
]
# An empty value drops a setting: in a row of a comparison, or one inherited from a run.
OR_NONE = pydantic.BeforeValidator(lambda value: None if value in ("", [], [""]) else value)
_AS_LIST = pydantic.BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Paths = Annotated[list[Path], _AS_LIST]
Texts = Annotated[list[str], _AS_LIST]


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
        exclusive: groups of mutually exclusive settings.
        rare: set in a section that few users need.
    """

    exclusive: ClassVar[KeyGroups] = ()
    rare: ClassVar[bool]

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def values_of(self, section: type["Section"]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in section.model_fields}

    @classmethod
    def exclusive_groups(cls) -> list[tuple[str, ...]]:
        return [group for base in cls.__mro__ for group in vars(base).get("exclusive", ())]

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Check and convert settings, or raise a ValueError of one line."""
        try:
            return cls.model_validate(given)
        except pydantic.ValidationError as error:
            raise ValueError(_error_line(error)) from None

    @pydantic.model_validator(mode="after")
    def _check_exclusive(self) -> Self:
        fields = type(self).model_fields
        for group in self.exclusive_groups():
            given = [key for key in group if getattr(self, key) != fields[key].default]
            if len(given) > 1:
                raise ValueError(f"give only one of {' and '.join(map(flag, given))}")
        return self


class Command(Section):
    """A subcommand: it inherits its sections, and its docstring opens its `--help`."""

    positional: ClassVar[tuple[str, ...]] = ("files",)

    @property
    def out_folder(self) -> Path | None:
        """The folder that `--out` names, which is locked while the command runs."""
        return getattr(self, "out", None)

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
        """Merge settings. One in `over` drops those that it excludes, as `period` does `window`."""
        dropped = {key for group in cls.exclusive_groups() if over.keys() & group for key in group}
        return {key: value for key, value in under.items() if key not in dropped} | dict(over)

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
            elif key in ("run", "region") and value:
                values[key] = _absolute(value)
        order = (key for section in sections(type(self)) for key in own_fields(section))
        return {key: values[key] for key in (*self.positional, *order)}

    def to_yaml(self, **changes: Any) -> str:
        """A config file that repeats the command, in another folder."""
        values = {key: value for key, value in self.to_plain().items() if key not in NOT_STORED}
        values = {"version": VERSION} | values | changes
        return yaml.safe_dump(values, sort_keys=False, allow_unicode=True)


def sections(command: type[Command]) -> list[type[Section]]:
    """The sections that a command inherits, and then its own. The `rare` ones come late."""
    found = [base for base in command.__mro__ if issubclass(base, Section)]
    return sorted(found, key=lambda one: (issubclass(one, Command), "rare" in vars(one)))


def own_fields(section: type[Section]) -> list[str]:
    """The fields that a section adds to those that it inherits."""
    bases = [base for base in section.__bases__ if issubclass(base, Section)]
    return [name for name in section.model_fields if all(name not in b.model_fields for b in bases)]


def flag(key: str) -> str:
    return {"files": "FILE", "run": "RUN"}.get(key, f"--{key.replace('_', '-')}")


def suggestion(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"; did you mean {close[0]}?" if close else ""


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().resolve())


def _error_line(error: pydantic.ValidationError) -> str:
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
