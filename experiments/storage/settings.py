"""The settings of one search, as the command line, the API and stored files give them."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.function_list import read_functions


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    loop: Literal["closed", "open"] = "closed"
    method: Literal["tuned", "paper"] = "tuned"
    nominal: bool | None = None  # train without disturbances; by default only in open loop
    seed: int = Field(default=0, ge=0, lt=2**63)
    flights: int | None = Field(default=None, ge=1)
    time_limit: float | None = Field(default=None, gt=0)  # seconds
    max_size: int | None = Field(default=None, ge=1, le=1000)  # nodes
    islands: int = Field(default=4, ge=1, le=1024)
    functions: tuple[str, ...] | None = None  # that a law may use, beside sums and gains
    least_cost: bool = False  # without the demands that a law be sound and short
    guess: dict[str, str] | None = None  # term or control: formula
    guess_parameters: dict[str, float] | None = None  # the free ones that go with it
    form: dict[str, str] | None = None  # likewise, with ? and ...
    memory: int | None = Field(default=None, ge=0, le=50)  # the most states

    @field_validator("functions", mode="before")
    @classmethod
    def _read_functions(cls, given: Any) -> Any:
        return read_functions(given) if isinstance(given, str | list | tuple) else given


def read_settings(values: dict[str, Any], source: str) -> Settings:
    try:
        return Settings(**values)
    except ValidationError as error:
        fault = error.errors()[0]
        key = str(fault["loc"][0])
        if fault["type"] == "extra_forbidden":
            mend = suggest(key, Settings.model_fields)
            raise InputError(f"{source}: {key}: unknown setting. {mend}") from None
        if fault["type"] == "value_error":
            raise InputError(f"{source}: {key}: {fault['ctx']['error']}") from None
        raise InputError(f"{source}: {key}: {fault['msg']}, not {fault['input']!r}.") from None
