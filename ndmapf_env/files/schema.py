"""Checking hand-written files against a schema, with messages that name the key and the nearest right one."""

import re
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Tag,
    ValidationError,
    model_validator,
)

from ndmapf_env.checks import InputError, suggest

Model = TypeVar("Model", bound=BaseModel)


def spoken_number(value: Any) -> Any:
    """Convert a number that was written as text, perhaps with a decimal comma."""
    if isinstance(value, str) and re.fullmatch(r"\s*[+-]?(\d*[.,])?\d{1,400}([eE][+-]?\d+)?\s*", value):
        if re.fullmatch(r"\s*[1-9]\d{0,2},\d{3}\s*", value):
            raise ValueError(f"{value!r} could have a decimal or a thousands comma; write it without one")
        return int(value) if value.strip().isdigit() else float(value.replace(",", "."))
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {value}")
    return value


Number = Annotated[float, BeforeValidator(spoken_number)]
Whole = Annotated[int, BeforeValidator(spoken_number)]
Extra = Whole | tuple[Whole, Whole] | dict[Whole, Number]  # as `Delay` and `Pause` take it
# The discriminator keeps the two forms' names and complaints out of a message.
Probability = Annotated[
    Annotated[Number, Tag("")] | Annotated[tuple[Number, Number], Tag("range")],
    Discriminator(lambda value: "range" if isinstance(value, list | tuple) else ""),
]
Word = Annotated[
    str, BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
]


class Section(BaseModel):
    """Keys match whatever their letter case, the spaces around them, and "-" for "_"."""

    model_config = ConfigDict(populate_by_name=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        known = [field.alias or name for name, field in cls.model_fields.items()]
        found = {}
        for key, value in given.items():
            tidy = key.strip().lower().replace("-", "_")
            if tidy not in known and cls.model_config.get("extra") != "allow":
                raise ValueError(f"unknown key {key!r}. {suggest(tidy, known)}")
            if tidy in found:
                raise ValueError(f"the key {tidy!r} is given twice")
            found[tidy if tidy in known else key] = value
        return found


def parse(model: type[Model], data: Any, path: Any) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        where = "".join(
            f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"] if part != ""
        ).lstrip(".")
        cause = first["msg"].removeprefix("Value error, ")
        if first["type"] == "missing":
            cause = "this is missing"
        elif first["type"] != "value_error":
            cause = f"{re.sub(r' or instance of .*', '', cause)}, not {repr(first['input'])[:60]}"
        raise InputError(": ".join(filter(None, [str(path), where, cause]))) from None
