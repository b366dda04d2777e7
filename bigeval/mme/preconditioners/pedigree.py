"""An incomplete Cholesky factor of D + inv(G), where D is the information in each level's own records.

Animals are eliminated from the youngest to the oldest, and the fill between mates is dropped. So inv(M) r is a sweep
up the pedigree and one down.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bigeval.kernels import pedigree as single
from bigeval.kernels import pedigree_blocks as blocks
from bigeval.kernels.parents import Links
from bigeval.mme.cross_products import declare_information
from bigeval.mme.design import Block
from bigeval.mme.priors import Prior
from bigeval.runtime.memory_plan import Array
from bigeval.runtime.threads import Threads
from bigeval.solvers.pcg import Vectors

_TINY = 2.0**-60


def declare_factor(block: Block) -> Array:
    """Single precision halves its memory, and it stays positive definite."""
    shape = (2, block.rows) if block.width == block.inherited == 1 else declare_information(block).shape
    return Array("the preconditioner", shape, np.float32)


class PedigreePreconditioner:
    def __init__(self, prior: Prior, information: np.ndarray, links: Links | None = None) -> None:
        """`information` gains what each level's progeny pass up, by the prior's links or by others."""
        self._prior, self.block, links = prior, prior.block, links or prior.links
        if prior.is_single:
            self._pivots, self._gains = declare_factor(self.block).zeros()
            arguments = links, prior.precision[0, 0], information.ravel(), self._pivots, self._gains
            factor: Callable[[int, int], None] = partial(single.factor, *arguments)
        else:
            self._roots = declare_factor(self.block).zeros()
            factor = partial(blocks.factor, *prior.arguments[:2], links, prior.precision, information, self._roots)
        prior.shared.eliminate(factor, information)

    def precondition(self, vectors: Vectors, threads: Threads) -> np.ndarray:
        """Replace r by inv(M) r in this block of each vector, with a sweep up and one down. Return r' inv(M) r."""
        tasks = [partial(self.sweep, self.block.of(vector), threads) for vector in vectors]
        return np.array(self._prior.shared.team.side_by_side(threads, tasks))

    def log_determinant(self) -> float:
        """Return log|M|."""
        prior, team, own = self._prior, self._prior.shared.team, self._prior.shared.counted
        if prior.is_single:
            return team.total(-float(np.log(self._pivots[own] / prior.precision[0, 0]).sum()))
        diagonal = [column * (column + 3) // 2 for column in range(self.block.width)]
        return team.total(-2 * sum(float(np.log(self._roots[own, at], dtype=np.float64).sum()) for at in diagonal))

    def sweep(self, z: np.ndarray, threads: Threads) -> float:
        form = self.sweep_up(z, threads)
        self.sweep_down(z, threads)
        return form

    def sweep_up(self, z: np.ndarray, threads: Threads) -> float:
        prior = self._prior
        if prior.is_single:
            z = z.ravel()
            up: Callable[..., float] = partial(
                single.sweep_up, prior.links, prior.precision[0, 0], self._pivots, self._gains, z
            )
        else:
            up = partial(blocks.sweep_up, *prior.arguments, self._roots, z)
        prior.shared.keep_once(z)
        form = prior.over_progeny(up, z, threads) + up(z, prior.shared.count, prior.parents)
        return prior.shared.add_up(z, form) + up(z, 0, prior.shared.count)

    def sweep_down(self, z: np.ndarray, threads: Threads) -> None:
        prior = self._prior
        if prior.is_single:
            down: Callable[..., None] = partial(single.sweep_down, prior.links, self._gains, z.ravel())
        else:
            down = partial(blocks.sweep_down, *prior.arguments, self._roots, z)
        if self.block.inherited:
            down(0, prior.parents)
            threads.run([partial(down, at.start, at.stop) for at in threads.pieces(prior.parents, len(z))])

    def leave_out(self, rows: np.ndarray) -> float:
        """Let both sweeps pass some rows by. Return the tiny factor by which the first then scales what they gather."""
        if self._prior.is_single:
            self._pivots[rows], self._gains[rows] = _TINY**2, 0.0
            return _TINY**2 / self._prior.precision[0, 0]
        self._roots[rows] = _TINY * np.equal(*np.tril_indices(self.block.width))
        return _TINY**2

    def cut_to(self, ancestors: Prior) -> None:
        """Keep the first rows of a single effect. Their pivots already allow for the animals after them."""
        self._prior, self.block = ancestors, ancestors.block
        self._pivots, self._gains = self._pivots[: self.block.rows].copy(), self._gains[: self.block.rows].copy()
