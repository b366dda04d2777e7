"""What a job may say about the form of a file."""

import codecs
from dataclasses import dataclass

from bigeval.errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    """The job file's table [format.<role>], plus [data] missing. None means: detect it."""

    role: str
    missing: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int | None = None
    columns: tuple[str, ...] | None = None
    sheet: str | None = None

    def key(self, setting: str) -> str:
        """Spell a setting as messages show it."""
        return f"`[format.{self.role}] {setting}`"

    def validate(self) -> None:
        """Refuse what the job's schema lets through."""
        if self.delimiter is not None and (self.delimiter.isalnum() or self.delimiter in '"\r\n\0'):
            remedy = 'Give one character, such as ",", ";" or "\\t", or " " for runs of blanks.'
            raise self._fault("delimiter", f"is {self.delimiter!r}. {remedy}")
        if self.columns is not None and not self.columns:
            raise self._fault("columns", "is empty. Name every column, or remove the key.")
        if self.encoding is not None:
            try:
                b"a".decode(self.encoding, "ignore")
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                remedy = 'Use a name such as "utf-8", "cp1252" or "cp1250".'
                raise self._fault(
                    "encoding", f"is {self.encoding!r}, which is not a known encoding. {remedy}"
                ) from None

    def refuse(self, settings: tuple[str, ...], name: str, kind: str) -> None:
        """Stop if the job gives a setting that this kind of input has no use for."""
        for setting in settings:
            if getattr(self, setting) is not None:
                raise self._fault(setting, f"does not apply to {name}, which is {kind}. Remove it.")

    def _fault(self, setting: str, problem: str) -> InputError:
        return InputError(f"{self.key(setting)} {problem}", code="job-key")
