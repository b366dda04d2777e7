"""Turns a text file, however compressed and encoded, into blocks of whole UTF-8 lines."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bigeval.data.tables.options import ReadOptions
from bigeval.data.tables.sources import reading
from bigeval.errors import InputError
from bigeval.findings import Finding, note

BLOCK_BYTES = 2 << 20
MAX_LINE_BYTES = 4 << 20

# UTF-32 first: its little-endian mark begins like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Windows-1252 as Windows reads it: its five unassigned bytes stand for themselves.
_WINDOWS_1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def _raw_blocks(path: Path, name: str) -> Iterator[bytes]:
    with reading(path), path.open("rb") as file:
        start = file.read(10)
        file.seek(0)
        unpacked: gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile | None = None
        if start.startswith(b"\x1f\x8b"):
            unpacked = gzip.GzipFile(fileobj=file)
        elif start.startswith(b"BZh") and start[4:] == b"1AY&SY":
            unpacked = bz2.BZ2File(file)
        elif start.startswith(b"\xfd7zXZ"):
            unpacked = lzma.LZMAFile(file)  # noqa: SIM115 (the file beneath is closed)
        try:
            while block := (unpacked or file).read(BLOCK_BYTES):
                yield block
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            if unpacked is None:
                raise
            raise InputError(
                f"{name} is a damaged or incomplete compressed file ({error}). Copy or compress it again.",
                code="file-damaged",
            ) from None


class TextBlocks:
    """Iterates over (number of the first line, block). Every line of a block ends with one line feed."""

    def __init__(self, path: Path, name: str, options: ReadOptions, notes: list[Finding]) -> None:
        self._path, self._name, self._options, self._notes = path, name, options, notes
        self._line = 1
        self._is_utf8 = False
        self._is_code_page = False

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        rest = b""
        for raw in self._transcoded():
            data = rest + raw
            # A final CR may be half of a CRLF, so it waits for the next block.
            held = b"\r" if data.endswith(b"\r") else b""
            if b"\r" in data:
                data = data.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            end = data.rfind(b"\n") + 1
            if (data.find(b"\n") if end else len(data)) > MAX_LINE_BYTES:
                raise InputError(
                    f"{self._name} line {self._line} is longer than the limit of {MAX_LINE_BYTES >> 20} MB. "
                    "Check that the file is a table with one row on each line.",
                    code="over-limit",
                )
            rest = data[end:] + held
            if end:
                block = self._checked(data[:end])
                yield self._line, block
                self._line += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
        # DOS programs end a file with Ctrl-Z.
        if rest := rest.rstrip(b"\r\x1a"):
            yield self._line, self._checked(rest + b"\n")

    def _encoding(self, start: bytes) -> str | None:
        given = self._options.encoding and codecs.lookup(self._options.encoding).name.removesuffix("-sig")
        for mark, encoding in _MARKS:
            if start.startswith(mark):
                if given and not encoding.startswith(given):
                    raise InputError(
                        f"{self._name} is marked as {encoding.upper()}, but {self._options.key('encoding')} "
                        f"is {self._options.encoding!r}. Remove the key.",
                        code="encoding-unclear",
                    )
                return encoding
        if given not in (None, "utf-16"):
            return given
        even, odd = start[0:2000:2].count(0), start[1:2000:2].count(0)
        if given or max(even, odd) > max(len(start[:2000]) // 4, 10 * min(even, odd)):
            return "utf-16-be" if even > odd else "utf-16-le"
        return None

    def _transcoded(self) -> Iterator[bytes]:
        """Convert a known encoding to UTF-8. UTF-8 and unknown encodings pass, to be checked by line."""
        decoder = encoding = None
        try:
            for index, raw in enumerate(_raw_blocks(self._path, self._name)):
                if index == 0:
                    encoding = self._encoding(raw)
                    self._is_utf8 = encoding is not None
                    if encoding and encoding != "utf-8":
                        decoder = codecs.getincrementaldecoder(encoding)()
                        if self._options.encoding is None:
                            self._notes.append(
                                note("file-encoding", f"{self._name} was read as {encoding.upper()} text.")
                            )
                yield decoder.decode(raw).encode() if decoder else raw
            if decoder:
                yield decoder.decode(b"", final=True).encode()
        except UnicodeError as error:
            line = self._line
            if isinstance(error, UnicodeDecodeError) and encoding:
                line += error.object[: error.start].decode(encoding, "ignore").count("\n")
            raise InputError(
                f"{self._name} line {line} is not valid {encoding} text, or the file is cut short. "
                f"Save it again as UTF-8, or name its encoding in {self._options.key('encoding')}.",
                code="encoding-unclear",
            ) from None

    def _line_at(self, block: bytes, position: int) -> int:
        return self._line + block.count(b"\n", 0, position)

    def _checked(self, block: bytes) -> bytes:
        if (position := block.find(b"\0")) >= 0:
            raise InputError(
                f"{self._name} line {self._line_at(block, position)} holds binary data, so the file is "
                "damaged or is not a table. Save it as CSV, xlsx or Parquet.",
                code="file-damaged",
            )
        if block.isascii():
            return block
        try:
            block.decode()
        except UnicodeDecodeError as error:
            return self._from_code_page(block, error.start)
        if self._is_code_page:
            raise self._mixed(block, re.match(rb"[\0-\x7f]*", block).end())  # type: ignore[union-attr]
        self._is_utf8 = True
        # Files that were joined end to end have byte-order marks in the middle too.
        return block.replace(codecs.BOM_UTF8, b"")

    def _from_code_page(self, block: bytes, position: int) -> bytes:
        """Always assume the same code page: a guess from the content could differ between two files."""
        if self._is_utf8 or not block.decode(errors="ignore").isascii():
            raise self._mixed(block, position)
        if not self._is_code_page:
            self._is_code_page = True
            word = re.split(rb"[\s,;|]", block[max(position - 20, 0) : position])[-1]
            word += re.split(rb"[\s,;|]", block[position : position + 20])[0]
            self._notes.append(
                note(
                    "file-encoding",
                    f"{self._name} is not UTF-8 and was read as Windows-1252. If line "
                    f"{self._line_at(block, position)} should not read "
                    f"{codecs.charmap_decode(word, 'strict', _WINDOWS_1252)[0]!r}, "  # type: ignore[arg-type]
                    f"name the code page in {self._options.key('encoding')}.",
                )
            )
        return codecs.charmap_decode(block, "strict", _WINDOWS_1252)[0].encode()  # type: ignore[arg-type]

    def _mixed(self, block: bytes, position: int) -> InputError:
        return InputError(
            f"{self._name} line {self._line_at(block, position)}: the file is not in one encoding that can "
            f"be recognised (byte 0x{block[position]:02X}). Save it as UTF-8, or name its encoding, as in "
            + self._options.key('encoding = "cp1250"')
            + ".",
            code="encoding-unclear",
        )
