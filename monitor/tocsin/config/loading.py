"""From a TOML file to a `Config`, or to one message that says what is wrong and where."""

import os
import re
import tomllib
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from tocsin.config.tables import DEFAULT_LISTEN, Config
from tocsin.errors import UsageError

_VARIABLE = re.compile(r"\$(\$?)\{(?:([A-Za-z_][A-Za-z0-9_]*)\})?")
_TOML_TYPES = {
    "str": "text in quotes",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "array": "a list in brackets",
    "object": "a table",
}


def load_config(path: str | Path) -> Config:
    """Read and check a config. File names in the result are absolute. Raises UsageError."""
    document = _read(path)
    try:
        config: Config = _convert(document, inspect.type_info(Config), ())
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    return config.relative_to(Path(os.path.abspath(path)).parent)


def load_access(path: str | Path) -> tuple[str, str | None]:
    """Where a config's service listens, and its best token. No other secret need be at hand."""
    document, text = _read(path), inspect.type_info(str)
    name = "write_token" if "write_token" in document else "token"
    listen = _convert(document.get("listen", DEFAULT_LISTEN), text, ("listen",))
    return str(listen), _convert(document.get(name), text, (name,))


def _read(path: str | Path) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).read_bytes().decode("utf-8-sig"))
    except OSError as error:
        raise UsageError(f"cannot read the config {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise UsageError(f"{path} is not a TOML file in UTF-8: name the config") from None
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from None


def _convert(value: Any, kind: inspect.Type, place: tuple[str, ...]) -> Any:
    """Inner tables go first, because msgspec's own messages do not name a table's entries."""
    if isinstance(value, str):
        return _VARIABLE.sub(lambda found: _expand(found, place), value)
    for option in _options(kind):
        if isinstance(value, dict) and isinstance(option, inspect.StructType):
            return _convert_table(value, option, place)
        if isinstance(value, dict) and isinstance(option, inspect.DictType):
            inner = option.value_type
            _refuse_dotted_names(value, inner, place)
            return {name: _convert(item, inner, (*place, name)) for name, item in value.items()}
        if isinstance(value, list) and isinstance(option, inspect.VarTupleType):
            return [_convert(item, option.item_type, place) for item in value]
    return value


def _convert_table(table: dict[str, Any], kind: inspect.StructType, place: tuple[str, ...]) -> Any:
    known = {field.name: field.type for field in kind.fields}
    for name in table:
        if name not in known:
            nearest = get_close_matches(name.lower(), known, n=1, cutoff=0)
            raise _fault(
                place,
                f"the field {name!r} is unknown: did you mean {nearest[0]!r}? "
                f"The fields here are {', '.join(known)}",
            )
    fields = {name: _convert(value, known[name], (*place, name)) for name, value in table.items()}
    try:
        # Not strict, so that a number can come from the environment.
        return msgspec.convert(fields, kind.cls, strict=False)
    except msgspec.ValidationError as error:
        problem, _, inner = str(error).partition(" - at `$.")
        if field := re.match(r"\w+", inner):
            place = (*place, field[0])
            problem = _choices(known[field[0]]) or problem
        raise _fault(place, _in_plain_words(problem)) from None


def _options(kind: inspect.Type) -> tuple[inspect.Type, ...]:
    return kind.types if isinstance(kind, inspect.UnionType) else (kind,)


def _choices(kind: inspect.Type) -> str | None:
    """What to write in a field that takes certain words."""
    options = _options(kind)
    words = [
        repr(word) for at in options if isinstance(at, inspect.LiteralType) for word in at.values
    ]
    number = [_TOML_TYPES["int"] for at in options if isinstance(at, inspect.IntType)]
    return f"choose {' or '.join(words + number)}" if words else None


def _refuse_dotted_names(table: dict[str, Any], kind: inspect.Type, place: tuple[str, ...]) -> None:
    """TOML makes a table of `host.name = 1`."""
    takes_tables = any(
        isinstance(at, inspect.StructType | inspect.DictType) for at in _options(kind)
    )
    for name, item in table.items():
        if item and isinstance(item, dict) and not takes_tables:
            raise _fault(place, f'put a dotted name in quotes: "{name}.{next(iter(item))}"')


def _expand(found: re.Match[str], place: tuple[str, ...]) -> str:
    if found[1]:
        return found[0][1:]
    if found[2] is None:
        raise _fault(place, "write ${NAME} for an environment variable, or $${ for the text ${")
    if found[2] not in os.environ:
        raise _fault(place, f"the environment variable {found[2]} is not set")
    return os.environ[found[2]]


def _in_plain_words(problem: str) -> str:
    if wrong_type := re.fullmatch(r"Expected `(.*)`, got `.*`", problem):
        wanted = (name for name in wrong_type[1].split(" | ") if name != "null")
        return "write " + " or ".join(_TOML_TYPES.get(name, name) for name in wanted)
    return re.sub(r"Object missing required field `(\w+)`", r"the field '\1' is missing", problem)


def _fault(place: tuple[str, ...], problem: str) -> UsageError:
    return UsageError(f"{'.'.join(place)}: {problem}" if place else problem)
