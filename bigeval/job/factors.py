"""Factors: the columns of the records whose text is coded as levels."""

from dataclasses import dataclass

ANIMALS = "animals"  # the level set that the pedigree defines

GROUPS = "parent groups"  # coded as in the pedigree


@dataclass(frozen=True)
class Factor:
    """Columns whose combined text is coded as a level. Factors with one level set share their codes."""

    columns: tuple[str, ...]
    level_set: str
    id_columns: tuple[str, ...]  # those of the columns in which 0 is an unknown animal
    parent: tuple[str, str] | None = None  # in GROUPS: "sire" or "dam", and the column of the animal whose it is

    @property
    def key(self) -> str:
        parent = f" as {self.parent}" if self.parent else ""
        return f"columns {self.columns} in {self.level_set} with IDs {self.id_columns}{parent}"
