"""Ordering plus factorisation of animal-model equations, beside CHOLMOD (through cvxopt).

python benchmarks/cholesky.py [--animals 100000] [--traits 1] [--threads 1]
"""

import argparse
import time
import timeit

import numpy as np
from cvxopt import cholmod, matrix, spmatrix
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from bigeval.solvers.cholesky import analyse

GENERATIONS = 15
MOVED = 0.1  # the share of animals recorded outside their dam's herd


def animal_model(animals: int, traits: int, seed: int = 1) -> sparse.csc_array:
    """Return the lower triangle for herd-year groups and animals. Sires serve every herd."""
    rng = np.random.default_rng(seed)
    cohort = animals // GENERATIONS
    animals = cohort * GENERATIONS
    herds = max(cohort // 25, 1)
    generation = np.arange(animals) // cohort
    herd = rng.integers(herds, size=animals)
    young = np.arange(cohort, animals)
    sire, dam = np.zeros((2, animals), dtype=np.int64)
    for first in range(cohort, animals, cohort):
        born = slice(first, first + cohort)
        sire[born] = first - cohort + rng.integers(max(cohort // 50, 1), size=cohort)
        dam[born] = first - cohort + rng.integers(cohort // 2, cohort, size=cohort)
        herd[born] = np.where(rng.random(cohort) < MOVED, herd[born], herd[dam[born]])

    def incidence(rows: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(animals, width))

    identity = sparse.eye_array(animals)
    mendelian = identity - 0.5 * (incidence(young, sire[young], animals) + incidence(young, dam[young], animals))
    relationship_inverse = mendelian.T @ sparse.diags_array(np.where(generation > 0, 2.0, 1.0)) @ mendelian
    group = np.unique(herd * GENERATIONS + generation, return_inverse=True)[1]
    groups = group.max() + 1
    design = sparse.hstack([incidence(np.arange(animals), group, groups), identity])
    prior = sparse.block_diag([sparse.csr_array((groups, groups)), relationship_inverse])
    residual, genetic = 0.5 * np.eye(traits) + 0.2, 0.15 * np.eye(traits) + 0.15
    equations = sparse.kron(design.T @ design, np.linalg.inv(residual), format="csc")
    equations += sparse.kron(prior, np.linalg.inv(genetic), format="csc")
    return sparse.csc_array(sparse.tril(equations))


def time_bigeval(lower: sparse.csc_array, rhs: np.ndarray) -> tuple[float, float, np.ndarray]:
    started = time.perf_counter()
    plan = analyse(lower)
    ordered = time.perf_counter()
    factor = plan.factor(lower)
    return ordered - started, time.perf_counter() - ordered, factor.solve(rhs)


def time_cholmod(lower: sparse.csc_array, rhs: np.ndarray) -> tuple[float, float, np.ndarray]:
    entries = lower.tocoo()
    peer = spmatrix(entries.data, entries.row.tolist(), entries.col.tolist(), lower.shape)
    started = time.perf_counter()
    factor = cholmod.symbolic(peer)
    ordered = time.perf_counter()
    cholmod.numeric(peer, factor)
    finished = time.perf_counter()
    solution = matrix(rhs)
    cholmod.solve(factor, solution)
    return ordered - started, finished - ordered, np.array(solution).ravel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=100_000)
    parser.add_argument("--traits", type=int, default=1)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()

    warm_up = animal_model(15_000, 1)
    time_bigeval(warm_up, np.ones(warm_up.shape[0]))
    lower = animal_model(options.animals, options.traits)
    rhs = np.random.default_rng(2).normal(size=lower.shape[0])
    plan = analyse(lower)
    print(f"{lower.shape[0]:,} equations, {plan.nonzeros:,} nonzeros in the factor, {plan.flops:.3g} flops")

    totals, solutions = [], []
    with threadpool_limits(options.threads):
        # The two programs bring their own BLAS, and much of any difference can be due to that.
        for pool in threadpool_info():
            print(pool["prefix"], pool["version"], pool.get("architecture", ""), pool["num_threads"], "threads")
        turns = [(time_bigeval(lower, rhs), time_cholmod(lower, rhs)) for _ in range(options.repeats)]
        for name, runs in zip(("bigeval", "CHOLMOD"), zip(*turns, strict=True), strict=True):
            ordering, factoring, solution = min(runs, key=lambda result: result[0] + result[1])
            print(f"{name}: ordering {ordering:.2f} s + factorisation {factoring:.2f} s")
            totals.append(ordering + factoring)
            solutions.append(solution)
        factor = plan.factor(lower)
        inverting = timeit.timeit(factor.selected_inverse, number=1)
        print(f"bigeval: selected inverse {inverting:.2f} s, {inverting / totals[1]:.2f} of CHOLMOD's time")
    difference = np.abs(solutions[0] - solutions[1]).max() / np.abs(solutions[1]).max()
    print(f"bigeval / CHOLMOD: {totals[0] / totals[1]:.2f}; solutions differ by {difference:.1e}")
    if not difference < 1e-8:
        raise SystemExit("The solutions disagree.")


if __name__ == "__main__":
    main()
