"""Time exact inbreeding against a compiled plain Meuwissen and Luo (1992), on discrete generations."""

import argparse
import os
import time
from collections.abc import Callable

import numba
import numpy as np

from bigeval.data.ingest.inbreeding import inbreeding


def random_mating(animals: int, generations: int, progeny_per_sire: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw each animal's parents from all of the previous generation's sires and females."""
    rng = np.random.default_rng(1)
    sire, dam = np.full((2, animals), -1, np.int32)
    bounds = np.linspace(0, animals, generations + 1).astype(int)
    for previous, start, stop in zip(bounds, bounds[1:], bounds[2:], strict=False):
        middle = (previous + start) // 2
        sires = min(max(1, (stop - start) // progeny_per_sire), middle - previous)
        chosen = rng.choice(np.arange(previous, middle), sires, replace=False)
        sire[start:stop] = rng.choice(chosen, stop - start)
        dam[start:stop] = rng.integers(middle, start, stop - start)
    return sire, dam


@numba.njit
def meuwissen_luo(sire: np.ndarray, dam: np.ndarray) -> np.ndarray:
    """Sum T_ij^2 d_j over each animal's ancestors j, youngest first.

    Ancestors wait in one stack for each generation, which is much faster than a sorted linked list.
    """
    animals = len(sire)
    depth = np.zeros(animals, np.int32)
    for animal in range(animals):
        for parent in (sire[animal], dam[animal]):
            if parent >= 0:
                depth[animal] = max(depth[animal], depth[parent] + 1)
    sizes = np.bincount(depth)
    bottoms = np.cumsum(sizes) - sizes
    tops = bottoms.copy()
    waiting = np.empty(animals, np.int32)
    coefficients, variances, shares = np.zeros(animals), np.ones(animals), np.zeros(animals)
    for animal in range(animals):
        for parent in (sire[animal], dam[animal]):
            if parent >= 0:
                variances[animal] -= 0.25 * (1 + coefficients[parent])
        if sire[animal] < 0 or dam[animal] < 0:
            continue
        if sire[animal] == sire[animal - 1] and dam[animal] == dam[animal - 1]:
            coefficients[animal] = coefficients[animal - 1]
            continue
        diagonal = 0.0
        shares[animal] = 1.0
        waiting[tops[depth[animal]]] = animal
        tops[depth[animal]] += 1
        for level in range(depth[animal], -1, -1):
            for place in range(bottoms[level], tops[level]):
                ancestor = waiting[place]
                share = shares[ancestor]
                shares[ancestor] = 0.0
                diagonal += share * share * variances[ancestor]
                for parent in (sire[ancestor], dam[ancestor]):
                    if parent >= 0:
                        if shares[parent] == 0.0:
                            waiting[tops[depth[parent]]] = parent
                            tops[depth[parent]] += 1
                        shares[parent] += 0.5 * share
            tops[level] = bottoms[level]
        coefficients[animal] = diagonal - 1
    return coefficients


def timed(method: Callable[..., np.ndarray], *pedigree: np.ndarray, **options: int) -> tuple[np.ndarray, float]:
    method(*(parents[:10] for parents in pedigree), **options)  # compiling is not counted
    start = time.perf_counter()
    return method(*pedigree, **options), time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=1_000_000)
    parser.add_argument("--generations", type=int, default=15)
    parser.add_argument("--progeny-per-sire", type=int, default=50)
    options = parser.parse_args()
    pedigree = random_mating(options.animals, options.generations, options.progeny_per_sire)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

    expected, peer_seconds = timed(meuwissen_luo, *pedigree)
    print(f"{options.animals:,} animals, {options.generations} generations, mean F {expected.mean():.5f}")
    print(f"{'Meuwissen and Luo, threads = 1':<32}{peer_seconds:9.2f} s")
    for threads in sorted({1, cores}):
        coefficients, seconds = timed(inbreeding, *pedigree, threads=threads)
        difference = abs(coefficients - expected).max()
        if not difference < 1e-12:
            raise SystemExit(f"The two methods differ by {difference:g}.")
        print(
            f"{f'bigeval, threads = {threads}':<32}{seconds:9.2f} s"
            f"{peer_seconds / seconds:8.1f} times as fast, largest difference {difference:.0e}"
        )


if __name__ == "__main__":
    main()
