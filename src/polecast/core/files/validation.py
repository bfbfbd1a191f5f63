"""Validation by Pydantic, with errors that name the file, the field and the fix."""

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from polecast.core.errors import PolecastError
from polecast.core.names import find_name, suggest

M = TypeVar("M", bound=BaseModel)
_MOST_PROBLEMS = 8


class Strict(BaseModel):
    """Frozen settings. Keys match in any letter case, and an unknown one gets a suggestion."""

    model_config = ConfigDict(
        frozen=True,
        validate_default=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        renamed = {}
        for key, value in data.items():
            known = find_name(str(key), keys)
            if known is None and str(key).isdigit() and value is None:
                raise ValueError(f"stray '{key}'. Write decimals with a point, not a comma.")
            if known is None:
                raise ValueError(f"unknown key '{key}'. {suggest(str(key), keys)}")
            if known in renamed:
                raise ValueError(f"'{known}' is given twice. Keep one.")
            renamed[known] = value
        # A key with nothing after it is as good as absent.
        return {key: value for key, value in renamed.items() if value is not None}


def validate(model: type[M], data: Any, source: object, **context: Any) -> M:
    """Build `model` from plain data that came from `source`."""
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        found = error.errors()
        # A list whose items failed is also reported as too short, which would mislead.
        parents = {problem["loc"][:k] for problem in found for k in range(len(problem["loc"]))}
        problems = [f"{source}: {_describe(p)}" for p in found if p["loc"] not in parents]
        raise PolecastError("\n".join(problems[:_MOST_PROBLEMS])) from None


def refuse_newer(version: object, latest: int, source: object = None) -> None:
    """Refuse a file whose `format_version` this release cannot read.

    With no source, it raises the ValueError of a validator, to which `validate` adds the source.
    """
    if isinstance(version, int) and version > latest:
        problem = (
            f"format_version is {version}, but this polecast reads up to {latest}. "
            "Upgrade polecast."
        )
        raise PolecastError(f"{source}: {problem}") if source else ValueError(problem)


def _describe(problem: ErrorDetails) -> str:
    field = ".".join(str(part) for part in problem["loc"] if not str(part).startswith("<"))  # a tag
    message = problem["msg"].removeprefix("Value error, ")
    found = repr(problem["input"])[:60]
    if problem["type"] == "missing":
        message = "is missing. Add it."
    elif problem["type"] in ("model_type", "dict_type"):
        message = f"expected keys with values, found {found}."
    elif problem["type"] == "float_parsing" and "," in found:
        message = f"found {found}. Write decimals with a point, not a comma."
    elif problem["type"] != "value_error":
        message = message.replace("Input should be", "expected").replace(" after validation", "")
        message = f"{message.replace('Tuple', 'list').replace('tuple', 'list')}; found {found}."
    return f"{field}: {message}" if field else message
