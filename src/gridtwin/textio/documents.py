"""Users' TOML documents, checked against pydantic models, with errors that name the remedy."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gridtwin.errors import InputError
from gridtwin.textio.text import is_file, nearest_name, read_text

_MAX_DOCUMENT_BYTES = 8 << 20
_MAX_DEPTH = 32
_LONG_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_MAX_DEPTH}}}"""
)

Model = TypeVar("Model", bound=BaseModel)
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]


class Section(BaseModel):
    """A table of a document. Unknown keys are refused, so that no misspelling goes unnoticed."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def read_toml(path: Path, most_bytes: int = _MAX_DOCUMENT_BYTES) -> dict[str, Any]:
    return parse_toml(read_text(path, most_bytes), path)


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    too_deep = InputError(f"{path} nests keys or brackets over {_MAX_DEPTH} deep. Flatten it.")
    # The parser's time grows with the square of a key's parts.
    if _LONG_KEY.search(text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error
    level: list[Any] = [document]
    for _ in range(_MAX_DEPTH):
        inside = (one.values() if isinstance(one, dict) else one for one in level)
        level = [item for items in inside for item in items if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return document


def validate(model: type[Model], values: Mapping[str, Any], source: object) -> Model:
    """Make `model` of `values`, or say what is wrong with them. `source` opens the message."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise InputError(f"{source}: {_describe(model, problem)}") from error


def to_toml(values: Mapping[str, Any]) -> str:
    return tomli_w.dumps(values)


def split_commas(value: object) -> object:
    """A list, as an environment variable gives it."""
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def beside(recipe: Path, name: str) -> str:
    """What a recipe names: a file from the recipe's folder, if there is one."""
    return str(recipe.parent / name) if is_file(recipe.parent / name) else name


def _describe(model: type[BaseModel], problem: Mapping[str, Any]) -> str:
    steps = [f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in problem["loc"]]
    place = "".join(steps).lstrip(".")
    if problem["type"] == "extra_forbidden":
        schema = model.model_json_schema()
        keys = _keys_at(schema, schema.get("$defs", {}), problem["loc"][:-1])
        return f"{place} is not a setting. {nearest_name(str(problem['loc'][-1]), keys)}"
    if problem["type"] == "union_tag_invalid":
        tag, tags = problem["ctx"]["tag"], problem["ctx"]["expected_tags"]
        valid = [name.strip(" '") for name in tags.split(",")]
        return f"{place} is of the unknown kind {tag!r}. {nearest_name(tag, valid)}"
    if problem["type"] == "missing":
        return f"{place} is missing."
    if problem["type"] == "union_tag_not_found":
        return f"{place} needs the key {problem['ctx']['discriminator']}."
    if problem["loc"] == ("version",) and not isinstance(problem["input"], int):
        return f"version is {problem['input']!r}. Write it as a whole number, without quotes."
    if problem["loc"] == ("version",):
        return f"version {problem['input']!r} is not one that this gridtwin reads. Upgrade it."
    rule = problem["msg"].removeprefix("Value error, ").rstrip(".")
    if isinstance(problem["input"], Mapping):
        return f"{place}: {rule}." if place else f"{rule}."
    return f"{place} is {problem['input']!r}. {rule}."


def _keys_at(schema: Any, definitions: Any, path: tuple[int | str, ...]) -> Iterator[str]:
    """The keys of the table that a validation error's path leads to in a JSON schema."""
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rsplit("/", 1)[1]]
    if "anyOf" in schema:
        for choice in schema["anyOf"]:
            yield from _keys_at(choice, definitions, path)
    elif not path:
        yield from schema.get("properties", ())
    elif "discriminator" in schema:
        chosen = {"$ref": schema["discriminator"]["mapping"][path[0]]}
        yield from _keys_at(chosen, definitions, path[1:])
    elif inner := schema.get("items") or schema.get("properties", {}).get(path[0]):
        yield from _keys_at(inner, definitions, path[1:])
