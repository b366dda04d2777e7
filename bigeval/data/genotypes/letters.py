"""Calls that are written as alleles: AG, A/G, a single letter for a homozygote, or IUPAC's for a heterozygote."""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from bigeval.data.tables.header import PADDING
from bigeval.data.tables.part import shown
from bigeval.errors import InputError
from bigeval.kernels import call_text as kernels

_HETEROZYGOTES = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "H": chr(kernels.EITHER) * 2}
_ALLELE, _NONE = "[ACGTBDI+]", "[-N0?.U_]"
# Illumina's matrix may add a score, as in AB|0.89.
_CALL = re.compile(rf"({_ALLELE}|{_NONE})[/|: ]?({_ALLELE}|{_NONE})?(?:\|(?:[\d.,]+|NAN))?")
_NO_CALL = {"NC", "NOCALL", "FAIL", "FAILED", "---", "N/A"}


def pair_of(cell: str, missing: Collection[str]) -> int | None:
    """Return two alleles in the bytes of a number, 0 for a missing call, or None if the cell is no call."""
    word = cell.strip(PADDING)
    if word in missing or word.upper() in _NO_CALL:
        return 0
    letters = _HETEROZYGOTES.get(word.upper())
    if letters is None:
        if not (call := _CALL.fullmatch(word.upper())):
            return None
        letters = call[1] + (call[2] or call[1])
        if re.search(_NONE, letters):
            return 0
    return int.from_bytes(letters.encode(), "little")


class Letters:
    """Finds each marker's two alleles as they come, and counts the first."""

    def __init__(self, missing: Collection[str]) -> None:
        self._missing = missing
        self._pairs: dict[str, int] = {}
        self._alleles = np.zeros((0, 3), np.uint8)  # the last is any further one

    def pairs(self, cells: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
        for cell in sorted(set(cells) - self._pairs.keys(), key=cells.index):
            if (pair := pair_of(cell, self._missing)) is None:
                raise InputError(
                    f"{place(cells.index(cell))}: {shown(cell)} is no call of one or two alleles. If it means a "
                    "missing call, add it to [genomic] missing.",
                    code="genotype-calls",
                )
            self._pairs[cell] = pair
        return np.fromiter(map(self._pairs.__getitem__, cells), "<u2", len(cells))

    def codes(self, pairs: np.ndarray, marker: int | None) -> np.ndarray:
        """The line is of one `marker`, or else of all."""
        needed = len(pairs) if marker is None else marker + 1
        if needed > len(self._alleles):
            self._alleles = np.concatenate([self._alleles, np.zeros((needed, 3), np.uint8)])
        codes = np.empty(len(pairs), np.uint8)
        kernels.count_letters(pairs.astype(np.uint16), self._alleles[marker or 0 :], int(marker is None), codes)
        return codes

    def alleles(self, markers: int) -> list[list[str]]:
        """Return the counted, the other and any third allele of each marker."""
        return [[chr(letter) if letter else "" for letter in side] for side in self._alleles[:markers].T.tolist()]
