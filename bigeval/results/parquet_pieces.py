"""Joins Parquet files of one schema into one, without decoding them, so that tasks can encode a table side by side.

Only the footer knows where pages lie. It is a Thrift structure in the compact protocol, whose fields are numbered as in
parquet.thrift of the format's specification. Arrow offers no way to move them.
"""

import io
import struct
from collections.abc import Iterable
from typing import Any, BinaryIO

Struct = dict[int, list[Any]]  # a field's number -> its type and its value

_MAGIC = b"PAR1"
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _STRUCT = *range(1, 10), 12
_NUM_ROWS, _ROW_GROUPS = 3, 4  # of FileMetaData
_COLUMNS, _GROUP_OFFSET, _ORDINAL = 1, 5, 7  # of RowGroup
_CHUNK_OFFSET, _META_DATA = 2, 3  # of ColumnChunk
_PAGE_OFFSETS = 9, 10, 11  # of ColumnMetaData


def join_parquet(pieces: Iterable[bytes], file: BinaryIO) -> None:
    """There must be a piece, and none may have a page index or a Bloom filter."""
    whole, written = Struct(), file.write(_MAGIC)
    for piece in pieces:
        end = len(piece) - 8 - int.from_bytes(piece[-8:-4], "little")
        footer = _read(_STRUCT, io.BytesIO(piece[end:-8]))
        groups = footer[_ROW_GROUPS][1][1]
        for group in groups:
            group.pop(_ORDINAL, None)  # it is optional, and has only 16 bits
            _move(group, [_GROUP_OFFSET], written - len(_MAGIC))
            for chunk in group[_COLUMNS][1][1]:
                _move(chunk, [_CHUNK_OFFSET], written - len(_MAGIC))
                _move(chunk[_META_DATA][1], _PAGE_OFFSETS, written - len(_MAGIC))
        if whole:
            whole[_NUM_ROWS][1] += footer[_NUM_ROWS][1]
            whole[_ROW_GROUPS][1][1] += groups
        whole = whole or footer
        written += file.write(memoryview(piece)[len(_MAGIC) : end])
    text = _written(_STRUCT, whole)
    file.write(text + struct.pack("<I", len(text)) + _MAGIC)


def _move(fields: Struct, numbers: Iterable[int], by: int) -> None:
    for number in fields.keys() & set(numbers):
        fields[number][1] += by * (fields[number][1] > 0)  # zero means that it is not given


def _read(kind: int, source: BinaryIO) -> Any:
    if kind in (_I16, _I32, _I64):
        zigzag = _read_varint(source)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind == _BINARY:
        return source.read(_read_varint(source))
    if kind == _LIST:
        size, element = divmod(source.read(1)[0], 16)
        return [element, [_read(element, source) for _ in range(_read_varint(source) if size == 15 else size)]]
    if kind != _STRUCT:
        return source.read({_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}[kind])
    fields, number = Struct(), 0
    while head := source.read(1)[0]:
        step, own = divmod(head, 16)
        number = number + step if step else _read(_I16, source)
        fields[number] = [own, b"" if own in (_TRUE, _FALSE) else _read(own, source)]  # a flag is in its field's type
    return fields


def _written(kind: int, value: Any) -> bytes:
    if kind in (_I16, _I32, _I64):
        return _varint((value << 1) ^ (value >> 63))
    if kind == _BINARY:
        return _varint(len(value)) + value
    if kind == _LIST:
        element, items = value
        head = bytes([16 * min(len(items), 15) + element]) + _varint(len(items)) * (len(items) >= 15)
        return head + b"".join(_written(element, item) for item in items)
    if kind != _STRUCT:
        return value
    parts, before = [], 0
    for number, (own, content) in value.items():
        is_near = 0 < number - before < 16
        parts += [bytes([16 * (number - before) + own]) if is_near else bytes([own]) + _written(_I16, number)]
        parts.append(_written(own, content))
        before = number
    return b"".join(parts) + b"\0"


def _read_varint(source: BinaryIO) -> int:
    low = source.read(1)[0]
    return low if low < 128 else low - 128 + (_read_varint(source) << 7)


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value % 128 + 128]) + _varint(value >> 7)
