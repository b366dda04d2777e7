"""Turns text into consecutive integer codes, batch by batch, with no Python object per label."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.data.store.part import LABEL_BATCH
from bigeval.data.tables import unknown_words
from bigeval.data.tables.arrays import from_numpy, is_present, matches
from bigeval.errors import counted, some_of
from bigeval.findings import Findings
from bigeval.kernels import labels as kernels

UNKNOWN = kernels.UNKNOWN
_FULLEST = 0.7


def _read_only(array: np.ndarray) -> np.ndarray:
    """Numba compiles apart for writable arrays, and Arrow hands out both sorts."""
    view = array.view()
    view.flags.writeable = False
    return view


def _buffers(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    texts = texts if texts.type == pa.string() else texts.cast(pa.string())
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    return _read_only(starts), _read_only(np.frombuffer(data or b"", np.uint8))


def is_word_for_unknown(ids: pa.Array) -> np.ndarray:
    flags = np.empty(len(ids), bool)
    kernels.flag_without_digits(*_buffers(ids), flags)
    if flags.any():
        flags[flags] = matches(ids.filter(from_numpy(flags)), f"^{unknown_words.PATTERN}$")
    return flags


def known_animals(ids: pa.Array, words: Counter[str] | None = None, skipped: np.ndarray | bool = False) -> np.ndarray:
    """Tell which IDs name an animal: those that are not missing, 0, a word for unknown, or `skipped`.

    The words that are met are added to `words`.
    """
    codes, is_word = is_present(ids).astype(np.int32) - 1, is_word_for_unknown(ids)
    kernels.mark_zeros(*_buffers(ids), codes)
    if words is not None and is_word.any():
        counts = pc.value_counts(ids.filter(from_numpy(is_word & np.logical_not(skipped)))).to_pylist()
        words.update({each["values"]: each["counts"] for each in counts})
    return (codes != UNKNOWN) & ~(is_word | skipped)


def report_unknown_words(name: str, words: Counter[str], found: Findings) -> None:
    if words:
        listed = some_of([f"{word!r} in {counted(count, 'cell')}" for word, count in words.most_common()])
        found.note("unknown-word", f"{name}: read as an unknown animal, like 0: {listed}.")


def loose_hashes(texts: pa.Array) -> np.ndarray:
    hashes = np.empty(len(texts), np.uint64)
    kernels.loose_hashes(*_buffers(texts), hashes)
    return hashes


class LabelCoder:
    """Codes labels in order of first appearance, in about 25 bytes a label beside the text."""

    def __init__(self) -> None:
        self._count = 0
        self._slots = np.zeros(16, np.uint64)
        self._starts = np.zeros(16, np.int64)
        self._text = np.empty(16, np.uint8)

    @classmethod
    def of(cls, batches: Iterable[pa.Array], count: int) -> "LabelCoder":
        """Give labels that were coded before their codes again."""
        coder = cls()
        coder.reserve(count)
        for labels in batches:
            coder.encode(labels)
        return coder

    def __len__(self) -> int:
        return self._count

    @property
    def text_bytes(self) -> int:
        return int(self._starts[self._count])

    def encode(self, texts: pa.Array, where: np.ndarray | None = None, *, insert: bool = True) -> np.ndarray:
        """Return int32 codes: UNKNOWN for nulls, outside `where`, and for new labels unless `insert`."""
        return self._encode(*_buffers(texts), is_present(texts) if where is None else where, insert)

    def encode_integers(self, keys: np.ndarray, where: np.ndarray) -> np.ndarray:
        """Code int64 keys by their bytes. `integers` gives them back."""
        offsets = np.arange(0, 8 * len(keys) + 1, 8, dtype=np.int32)
        return self._encode(_read_only(offsets), _read_only(keys.view(np.uint8)), where, True)

    def integers(self) -> np.ndarray:
        return self._text[: 8 * self._count].view(np.int64)

    def close(self) -> None:
        """Free the hash table. The labels can still be read."""
        del self._slots

    def labels(self) -> pa.Array:
        buffers = [None, pa.py_buffer(self._starts), pa.py_buffer(self._text)]
        return pa.Array.from_buffers(pa.large_string(), self._count, buffers)

    def names(self, codes: np.ndarray) -> list[str]:
        return self.labels().take(from_numpy(codes)).to_pylist()

    def batches(self, codes: np.ndarray | None = None) -> Iterator[pa.Array]:
        """Yield all labels, or those of the given codes, a batch at a time."""
        for start in range(0, self._count if codes is None else len(codes), LABEL_BATCH):
            stop = start + LABEL_BATCH
            chosen = np.arange(start, min(stop, self._count)) if codes is None else codes[start:stop]
            yield self.labels().take(from_numpy(chosen)).cast(pa.string())

    def reserve(self, labels: int, text_bytes: int = 0) -> None:
        """Make room for so many more labels."""
        most, used = self._count + labels, self.text_bytes
        if most > _FULLEST * len(self._slots):
            slots = np.zeros(1 << int(most / _FULLEST).bit_length(), np.uint64)
            kernels.rehash(self._slots, slots)
            self._slots = slots
        self._starts = _grown(self._starts, self._count + 1, most + 1)
        self._text = _grown(self._text, used, used + text_bytes)

    def _encode(self, offsets: np.ndarray, data: np.ndarray, where: np.ndarray, insert: bool) -> np.ndarray:
        codes = where.astype(np.int32) - 1
        if insert:
            self.reserve(len(codes), int(offsets[-1] - offsets[0]))
        self._count = kernels.encode(offsets, data, codes, self._slots, self._starts, self._text, self._count, insert)
        return codes


def tallied(counts: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Add one for each code. `counts` is replaced by a longer array if need be, so it may end in spare zeros."""
    if (needed := int(codes.max(initial=0)) + 1) > len(counts):
        earlier, counts = counts, np.zeros(2 * needed, counts.dtype)
        counts[: len(earlier)] = earlier
    np.add.at(counts, codes, 1)
    return counts


def _grown(array: np.ndarray, used: int, needed: int) -> np.ndarray:
    if needed <= len(array):
        return array
    grown = np.empty(2 * needed, array.dtype)  # pages that are never written take no memory
    grown[:used] = array[:used]
    return grown
