"""Users' TOML documents, checked against pydantic models, with errors that name the remedy."""

import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gridtwin.errors import InputError
from gridtwin.textio.text import nearest_name, read_text

Model = TypeVar("Model", bound=BaseModel)
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]


class Section(BaseModel):
    """A table of a document. Unknown keys are refused, so that no misspelling goes unnoticed."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error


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


def beside(recipe: Path, name: str) -> str:
    """What a recipe names: a file from the recipe's folder, if there is one."""
    return str(recipe.parent / name) if (recipe.parent / name).is_file() else name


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
