"""Check what a stored file holds against its schema."""

from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from psp_control.psp.errors import InputError

Schema = TypeVar("Schema", bound=BaseModel)


def validated(schema: type[Schema], content: object, path: str | Path, wanted: str) -> Schema:
    """`wanted` says what the user should give in place of a file that does not fit."""
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"]))
        raise InputError(f"{path}: {key}: {fault['msg']}. Give {wanted}.") from None
