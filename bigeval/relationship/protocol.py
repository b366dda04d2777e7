"""What every covariance structure K offers, whether it is A, G, H, a user's matrix or the identity."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse

from bigeval.kernels import lanes
from bigeval.kernels.rows import spread_signs

_SIGNS_OF_BYTES = 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1) - 1
_BATCH_ELEMENTS = 1 << 22


def column_batches(columns: int, rows: int) -> Iterator[slice]:
    step = max(1, min(64, _BATCH_ELEMENTS // rows))
    return (slice(start, min(start + step, columns)) for start in range(0, columns, step))


class Signs:
    """Random signs. Each lane has a seed of its own, and gets the signs that it would get alone."""

    def __init__(self, seeds: Sequence[Sequence[int]], dtype: np.dtype = lanes.PLAIN) -> None:
        self._generators, self._dtype = [np.random.default_rng(seed) for seed in seeds], dtype

    def __call__(self, *shape: int) -> np.ndarray:
        count = int(np.prod(shape))
        bits = [np.frombuffer(rng.bytes(-(-count // 8)), np.uint8) for rng in self._generators]
        if not self._dtype.names:
            return _SIGNS_OF_BYTES.take(bits[0], axis=0).ravel()[:count].reshape(shape)
        signs = lanes.zeros(count, self._dtype)
        spread_signs(np.stack(bits, axis=1), lanes.plain(signs))
        return signs.reshape(shape)


class Relationship(Protocol):
    """Rows are those of a block of random effects. Arrays are rows by columns, and are left unchanged.

    A fixed parent group has a row in inv(K), which makes that matrix singular, and counts as zero in K.
    The pedigree and the identity also take lanes.
    """

    @property
    def size(self) -> int: ...

    @property
    def rank(self) -> int:
        """The rows that are not fixed groups."""

    def multiply(self, rows: np.ndarray) -> np.ndarray: ...

    def multiply_inverse(self, rows: np.ndarray) -> np.ndarray: ...

    def draw(self, signs: Signs, columns: int) -> tuple[np.ndarray, np.ndarray]:
        """Return u, with independent columns of covariance K, and inv(K) u."""

    def diagonal(self) -> np.ndarray | None:
        """Return the diagonal of K, or None where it is not known."""

    def inverse_diagonal(self) -> np.ndarray | None:
        """Return the diagonal of inv(K), or None where it is not known exactly."""

    def log_determinant(self) -> float:
        """Return log|K|, without fixed groups."""

    def sparse_inverse(self) -> scipy.sparse.csr_array | None:
        """Return inv(K) as a matrix, or None if it is only ever applied."""


@dataclass(frozen=True)
class Identity:
    size: int

    @property
    def rank(self) -> int:
        return self.size

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        return lanes.copied(rows)

    multiply_inverse = multiply

    def draw(self, signs: Signs, columns: int) -> tuple[np.ndarray, np.ndarray]:
        effects = signs(self.size, columns)
        return effects, effects

    def diagonal(self) -> np.ndarray:
        return np.ones(self.size)

    inverse_diagonal = diagonal

    def log_determinant(self) -> float:
        return 0.0

    def sparse_inverse(self) -> scipy.sparse.csr_array:
        return scipy.sparse.eye_array(self.size, format="csr")
