"""What the records tell of α, for one effect: B = L' W L, where W is their information on the genotyped animals.

B is large along two kinds of direction. Families differ at all markers at once. The pedigree names those directions
X with no product with genotypes, and they give F F' <= B, where F = L' W X and X' W X = I. Within families only linked
markers go together, so the rest of B is taken as block diagonal. Both come from samples of the animals.
"""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from bigeval.kernels import lanes
from bigeval.kernels.lanes import plain
from bigeval.kernels.packed import GROUP
from bigeval.kernels.vectors import add_lanes
from bigeval.mme.layout import Layout
from bigeval.relationship.marker_route import MarkerRoute
from bigeval.relationship.single_step import SingleStep
from bigeval.runtime.memory_plan import Array
from bigeval.runtime.team import ALONE, Team
from bigeval.runtime.threads import Threads, split
from bigeval.solvers.nystrom import inverse_root, leading_spectrum

Returned = TypeVar("Returned")

_LANES, _MOST_THREADS = 16, 4  # each of which holds a sample
_FEWEST_DIRECTIONS, _MOST_DIRECTIONS, _ELEMENTS = 32, 160, 1 << 26
_PROBES = 4
_BY_MARKERS = 4  # directions, for breeds and other structure that the pedigree lacks
_BLOCKS, _SHORTEST_BLOCK, _LONGEST_BLOCK = 20, 256, 4096
_SAMPLE, _SAMPLE_OF_BLOCKS = 12_000, 3000  # animals
_FROM_PARENTS = 0.3  # of the mean information: what an animal has beside its own
_BLOCK_WEIGHT = 1.5  # the blocks are not quite independent


@dataclass(frozen=True)
class Spectrum:
    """Matrices have a row for each direction, in single precision. R is the part of G that is not the markers'."""

    on_markers: np.ndarray  # F'
    on_rest: np.ndarray  # (R W X)'
    gram_of_markers: np.ndarray  # F' F
    gram_of_rest: np.ndarray  # X' W R W X
    blocks: list[tuple[slice, np.ndarray]]  # the markers of each, and its directions
    values: np.ndarray  # of all blocks' directions
    overlap: np.ndarray  # those directions times F
    of_other_markers: float  # the eigenvalue that stands for all further directions
    of_rest: float


def declare_spectrum(animals: int, markers: int, ancestry: int, threads: int) -> tuple[Array, Array]:
    """Return what is kept, and what it takes to make."""
    count, length, rank = _directions(animals, markers), *_block_shape(animals, markers)
    kept = count * animals + markers * (count + min(rank, markers))
    sample = min(length, markers) * (min(animals, _SAMPLE) + 2 * min(animals, _SAMPLE_OF_BLOCKS) + 10 * rank)
    passing = (count + _PROBES) * (3 * animals + 6 * markers) + max(
        6 * _LANES * ancestry * threads, sample * min(threads, _MOST_THREADS)
    )
    return Array("the genomic preconditioner", (kept,), np.float32), Array(
        "the genomic preconditioner", (passing,), np.float32
    )


def _directions(animals: int, markers: int) -> int:
    return min(max(_FEWEST_DIRECTIONS, _ELEMENTS // max(animals, markers)), _MOST_DIRECTIONS, animals)


def _block_shape(animals: int, markers: int) -> tuple[int, int]:
    """Return the markers of a block and its directions."""
    length = min(max(-(-markers // _BLOCKS), _SHORTEST_BLOCK), _LONGEST_BLOCK)
    return GROUP * -(-length // GROUP), 128 if animals < 100_000 else 256


def find_spectrum(
    step: SingleStep, stiffness: Callable[[np.ndarray], np.ndarray], own: np.ndarray, threads: Threads
) -> Spectrum:
    """`stiffness` multiplies lanes by W + inv(A22), and `own` is each genotyped animal's own information."""
    weights = own / max(own.mean(), 1e-30) + _FROM_PARENTS
    x, u = _trial_directions(step, weights.astype(np.float32), threads)
    u *= -1
    _by_lanes(stiffness, x, u, threads, step.products.team if isinstance(step, MarkerRoute) else ALONE)
    (x, probes), (u, images) = np.split(x, [-_PROBES]), np.split(u, [-_PROBES])
    units = np.einsum("ij,ij->i", x, u)[:, None]
    whitening = (inverse_root((x @ u.T) / np.sqrt(_positive(units) * _positive(units).T)) / np.sqrt(_positive(units))).T
    x = whitening @ x
    u = whitening @ u
    shares = probes @ u.T
    probes, images = probes - shares @ x, images - shares @ u
    trace = max(float(np.vdot(probes, images)), 0.0) / _PROBES  # of B - F F'
    on_rest = np.zeros(u.shape, np.float32)
    if isinstance(step, MarkerRoute):
        _by_lanes(step.rest_times, u, on_rest, threads, step.products.team)
    else:
        on_rest[:] = step.rest_times(u.T).T
    # An operator E is represented by half of tr(E²) / tr(E), the eigenvalue that a residual typically meets.
    of_rest = float(np.vdot(images.T, step.rest_times(images.T))) / _PROBES / trace / 2 if trace > 1e-4 else 0.0
    gram_of_rest = _gram(on_rest, u)
    on_markers, blocks, values = np.empty((len(u), 0), np.float32), list[tuple[slice, np.ndarray]](), [np.empty(0)]
    if isinstance(step, MarkerRoute):
        on_markers = _sampled_product(step, u, weights, _SAMPLE, threads)
        blocks, values = _blocks(step, x, on_markers, weights, trace, threads)
    overlap = np.vstack([np.empty((0, len(u))), *(_gram(each, on_markers[:, markers]) for markers, each in blocks)])
    lowest = [each[0] for each in values if len(each) == _block_shape(len(own), 0)[1]]
    grams = _gram(on_markers, on_markers), (gram_of_rest + gram_of_rest.T) / 2
    further = float(np.mean(lowest)) if lowest else 0.0
    return Spectrum(on_markers, on_rest, *grams, blocks, np.concatenate(values), overlap, further, of_rest)


def _trial_directions(step: SingleStep, weights: np.ndarray, threads: Threads) -> tuple[np.ndarray, np.ndarray]:
    """Return X', with some draws of s as its last rows, and inv(A22) times each row."""
    ancestry, animals, rng = step.ancestry, len(weights), np.random.default_rng(0)
    count, by_markers = _directions(animals, step.markers), isinstance(step, MarkerRoute)
    has_families = by_markers and np.mean(ancestry.pedigree.sire[ancestry.chosen] >= ancestry.pedigree.groups) > 0.5
    families = max(count - _BY_MARKERS, 0) * has_families
    x, u = np.zeros((count + _PROBES, animals), np.float32), np.zeros((count + _PROBES, animals), np.float32)
    rng.standard_normal(dtype=np.float32, out=u[:count])
    if families and isinstance(step, MarkerRoute):
        u[:families] *= np.sqrt(weights)
        _by_lanes(ancestry.times, u[:families], x[:families], threads, step.products.team)
        np.multiply(x[:families], weights, out=u[:families])
        whitening = inverse_root(x[:families] @ u[:families].T).T
        u[: len(whitening)], x[:families] = whitening @ u[:families], 0.0
        _by_lanes(ancestry.times, u[:families], x[:families], threads, step.products.team)
    others = u[families:count]
    if isinstance(step, MarkerRoute):
        effects = _sampled_product(
            step, others * np.sqrt(weights), weights, _SAMPLE_OF_BLOCKS if families else _SAMPLE, threads
        )
        x[families:count] = step.markers_times(effects.T).T
    else:
        x[families:count] = step.rest_times(weights[:, None] * step.rest_times(others.T)).T
    if not families:
        whitening = inverse_root((x[:count] * weights) @ x[:count].T).T
        x[: len(whitening)] = whitening @ x[:count]
        x[len(whitening) :] = 0.0
    x[count:] = step.root_times(rng.standard_normal((step.sources, _PROBES))).T
    for start in range(families, len(x), _LANES):
        u[start : start + _LANES] = ancestry.times_inverse(x[start : start + _LANES].T).T
    return x, u


def _sample(weights: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return animals, drawn by their weights, and how many each stands for."""
    chances = np.minimum(1.0, size * weights / weights.sum()) if size < len(weights) else np.ones(len(weights))
    animals = np.flatnonzero(np.random.default_rng(0).random(len(weights)) < chances)
    return animals, (1 / chances[animals]).astype(np.float32)


def _by_blocks(
    route: MarkerRoute, animals: np.ndarray, task: Callable[[slice, np.ndarray], Returned], threads: Threads
) -> list[Returned]:
    """Run a task on the markers of each block, with their rows of Z' for some animals."""
    count = route.products.marker_count
    length = _block_shape(0, count)[0]
    blocks = [slice(start, min(start + length, count)) for start in range(0, count, length)]
    blocks = blocks[route.products.team.share(len(blocks))]

    def run(some: slice) -> list[Returned]:
        return [task(markers, route.products.unpacked(markers, animals, np.float32)) for markers in blocks[some]]

    pieces = split(0, len(blocks), min(threads.count, _MOST_THREADS))
    with threadpool_limits(1) if len(pieces) > 1 else contextlib.nullcontext():
        own = list(itertools.chain(*threads.run([partial(run, piece) for piece in pieces])))
    return list(itertools.chain(*route.products.team.gather(own)))


def _sampled_product(
    route: MarkerRoute, rows: np.ndarray, weights: np.ndarray, size: int, threads: Threads
) -> np.ndarray:
    """Return about rows L, for the markers' part of L."""
    animals, factors = _sample(weights, size)
    some = rows[:, animals] * (factors * np.float32(route.blend.markers**0.5))
    products = _by_blocks(route, animals, lambda _, sample: some @ sample.T, threads)
    return np.hstack([*products, np.float32(route.blend.constant**0.5) * rows.sum(axis=1, keepdims=True)])


def _blocks(
    route: MarkerRoute, x: np.ndarray, on_markers: np.ndarray, weights: np.ndarray, trace: float, threads: Threads
) -> tuple[list[tuple[slice, np.ndarray]], list[np.ndarray]]:
    """Return the blocks and their eigenvalues, which are scaled to the trace that they stand for."""
    animals, factors = _sample(weights, _SAMPLE_OF_BLOCKS)
    x = x[:, animals] / np.float32(route.blend.markers**0.5)
    roots, rank = np.sqrt(weights[animals] * factors, dtype=np.float32), _block_shape(len(weights), 0)[1]

    def leading(markers: slice, sample: np.ndarray) -> tuple[tuple[slice, np.ndarray], np.ndarray, float]:
        sample -= on_markers[:, markers].T @ x
        sample *= roots
        values, directions = leading_spectrum(sample, rank)
        return (markers, directions), values, float(np.vdot(sample, sample))

    blocks, values, traces = zip(*_by_blocks(route, animals, leading, threads), strict=True)
    return [(markers, np.array(directions)) for markers, directions in blocks], [
        own * _BLOCK_WEIGHT * trace / max(sum(traces), 1e-30) for own in values
    ]


def _by_lanes(
    multiply: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, out: np.ndarray, threads: Threads, team: Team
) -> None:
    """Add an operator times each row to `out`. Every shard has that operator, and they take the rows in turn."""

    def add(first: int) -> None:
        some, layout = slice(first, first + _LANES), Layout(len(rows[first : first + _LANES]), lanes.WIDE)
        with threads.alone():
            product = multiply(layout.pack(rows[some]).reshape(-1, 1))
        add_lanes(plain(product[:, 0]), np.arange(layout.columns), np.ones(layout.columns), out[some])

    firsts = range(0, len(rows), _LANES)
    threads.run([partial(add, first) for first in firsts[team.rank :: team.size]])
    for turn in range(0, len(firsts) * (team.size > 1), team.size):
        parts = [out[(turn + rank) * _LANES :][:_LANES] for rank in range(team.size)]
        for part, made in zip(parts, team.gather(parts[team.rank].copy()), strict=True):
            part[:] = made


def _positive(values: np.ndarray) -> np.ndarray:
    """A direction with no information gets no weight."""
    return np.where(values > 1e-12, values, np.inf)


def _gram(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return one other' in double precision."""
    pieces = (slice(start, start + 4096) for start in range(0, one.shape[1], 4096))
    products = (one[:, at].astype(np.float64) @ other[:, at].astype(np.float64).T for at in pieces)
    return sum(products, np.zeros((len(one), len(other))))
