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
        if self.delimiter is not None and (
            len(self.delimiter) != 1 or self.delimiter.isalnum() or self.delimiter in '"\r\n\0'
        ):
            raise InputError(
                f"{self.key('delimiter')} is {self.delimiter!r}. Give one character, such as "
                '",", ";" or "\\t", or " " for runs of blanks.',
                code="job-key",
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f'{self.key("decimal")} is {self.decimal!r}. Give "." or ",".', code="job-key")
        if self.skip is not None and self.skip < 0:
            raise InputError(
                f"{self.key('skip')} is {self.skip}. Give the number of lines above the header.", code="job-key"
            )
        if self.columns is not None and not self.columns:
            raise InputError(f"{self.key('columns')} is empty. Name every column, or remove the key.", code="job-key")
        if self.encoding is not None:
            try:
                b"a".decode(self.encoding, "ignore")
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"{self.key('encoding')} is {self.encoding!r}, which is not a known encoding. "
                    'Use a name such as "utf-8", "cp1252" or "cp1250".',
                    code="job-key",
                ) from None

    def refuse(self, settings: tuple[str, ...], name: str, kind: str) -> None:
        """Stop if the job gives a setting that this kind of input has no use for."""
        for setting in settings:
            if getattr(self, setting) is not None:
                raise InputError(
                    f"{self.key(setting)} does not apply to {name}, which is {kind}. Remove it.", code="job-key"
                )
