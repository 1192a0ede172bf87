"""What the scenario's tables are made of: the types of values, and how a key is declared."""

from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
)

from deploy.scenario.spelling import as_meant
from protocol.samples.codecs import CODECS
from protocol.samples.custom import CUSTOM
from radio.runtime.plugins import is_plugin


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _name(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) and not is_plugin(value) else value


def wire_format(format: str) -> str:
    """Return what the wire calls the format that a key names."""
    return CUSTOM if is_plugin(format) else format


def needs_budget(format: str | None) -> bool:
    """Return whether the format that a key names has widths, which come out of a budget."""
    return format is not None and CODECS[wire_format(format)].has_widths


Name = Annotated[str, BeforeValidator(_name)]
Plugin = Annotated[str, Field(pattern=":")]
Whole = Annotated[int, BeforeValidator(_whole)]
Index = Annotated[Whole, Field(ge=0, lt=2**53)]
Count = Annotated[Whole, Field(ge=1, lt=2**53)]
Seconds = Annotated[float, Field(gt=0, le=1e6)]
Rate = Annotated[float, Field(gt=0, le=1e18)]
Watts = Annotated[float, Field(ge=1e-12, le=1e6)]
Doppler = Annotated[float, Field(ge=0, le=1e7)]
Powers = Annotated[list[Annotated[float, Field(ge=0, le=1e6)]], Field(min_length=1)]
Point = Annotated[list[Annotated[float, Field(ge=-1e8, le=1e8)]], Field(min_length=2, max_length=2)]
Choice = Annotated[list[Index | str], Field(min_length=1)] | None
Parts = Annotated[list[Annotated[str, Field(min_length=1)]], Field(min_length=2, max_length=2)]
Positions = str | Annotated[list[Point], Field(min_length=1)] | None


def key(default: Any, description: str, example: Any = None, **limits: Any) -> Any:
    """Declare a key. One that is unset by default needs an example."""
    examples = None if example is None else [example]
    return Field(default, description=description, examples=examples, **limits)


class Section(BaseModel):
    """A table of a scenario. Unknown keys and wrong types are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _as_meant(cls, value: Any, info: ValidationInfo) -> Any:
        return as_meant(value, cls.model_fields[str(info.field_name)].annotation)
