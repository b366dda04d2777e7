"""What all sections of the job file are made of."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _as_text(value: Any) -> Any:
    """Levels and codes are text, but people write `parity = 1`."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip() if isinstance(value, int | float | str) else value


def _as_list(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Annotated[list[Text], BeforeValidator(_as_list)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Analysis(Section):
    """A section that switches on the package of the same name under analyses/."""

    def class_columns(self) -> dict[str, list[str]]:
        """Return, for each key, the classes of the records to import for it, written as in a model."""
        return {}

    def number_columns(self) -> list[str]:
        """Return the columns of the records to import as numbers."""
        return []
