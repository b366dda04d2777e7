"""The solve against SciPy: assemble the equations, then conjugate gradients with a diagonal preconditioner.

Both start from integer codes in memory, in the same order, with inbreeding known. Each is timed to the first
round at which every breeding value is within 1e-4 genetic SD of the exact one.
"""

import argparse
import random
from functools import partial

import numpy as np
import scipy.sparse as sparse
from common import best_of, edited_job, equations_of, loaded_job, population
from scipy.sparse.linalg import cg

from bigeval.runtime.resources import usable_cores

ERROR = 1e-4


def assemble(levels, sizes, y, pedigree, ratio):
    """The equations as a SciPy user would build them, with animals last."""
    starts = np.cumsum([0, *sizes], dtype=np.int32)
    columns = (levels + starts[:-1, None]).T.ravel()
    rows = np.arange(0, len(columns) + 1, len(levels), dtype=np.int32)
    design = sparse.csr_array((np.ones(len(columns)), columns, rows), (len(y), starts[-1]))
    animals = np.arange(sizes[-1], dtype=np.int32)
    family = np.stack([pedigree.sire, pedigree.dam, animals], axis=1)
    values = np.sqrt(ratio * pedigree.precision)[:, None] * [-0.5, -0.5, 1.0]
    known = family >= 0
    ends = np.concatenate([[0], np.cumsum(known.sum(axis=1))]).astype(np.int32)
    mendelian = sparse.csr_array((values[known], family[known] + starts[-2], ends), (len(animals), starts[-1]))
    stacked = sparse.vstack([design, mendelian], format="csr")
    return stacked.T.tocsr() @ stacked, design.T @ y


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=1_000_000)
    parser.add_argument("--discrete", action="store_true", help="discrete generations")
    parser.add_argument("--shuffled", action="store_true", help="rows in any order, sires of any herd, and to 1e-8")
    arguments = parser.parse_args()
    flags = {"sire_sharing": 1.0} if arguments.shuffled else {}
    job = population(arguments.animals, overlapping=not arguments.discrete, **flags)
    if arguments.shuffled:
        header, *rows = job.with_name("pedigree.csv").read_text().splitlines()
        job.with_name("shuffled.csv").write_text("\n".join([header, *random.Random(1).sample(rows, len(rows))]))
        job = edited_job(job, "shuffled", lambda text: text.replace("pedigree.csv", "shuffled.csv"))
    one = loaded_job(job, threads=1)
    problem, pedigree, records = one.problem, one.relationships[0], one.records
    design, genetic = problem.design, problem.variances["genetic"].item()

    def ours(loaded, **settings):
        return equations_of(loaded, **settings).solve()

    exact = ours(one, tolerance=1e-12).x[0, design.fixed_size :]

    def error(x):
        return np.abs(x[-len(exact) :] - exact).max() / np.sqrt(genetic)

    chunks = list(records.cache.read(observed=True))
    effects = design.effects
    levels = np.hstack([chunk.levels for chunk in chunks])[[effect.slot for effect in effects]]
    y = np.hstack([chunk.observed[0] for chunk in chunks])
    ratio = problem.variances["residual"].item() / genetic
    assemble_all = partial(assemble, levels, [effect.levels for effect in effects], y, pedigree, ratio)
    matrix, rhs = assemble_all()

    def peer(rounds, callback=None):
        return cg(
            matrix, rhs, M=sparse.diags_array(1 / matrix.diagonal()), rtol=1e-10, maxiter=rounds, callback=callback
        )

    errors = []
    peer(2000, lambda x: errors.append(error(x)))
    peer_rounds = 1 + int(np.flatnonzero(np.array(errors) < ERROR)[0])
    rounds = next(n for n in range(1, 500) if error(ours(one, tolerance=1e-12, max_iterations=n).x[0]) < ERROR)

    if arguments.shuffled:  # each to the error that bigeval's default tolerance leaves
        rounds, goal = ours(one).iterations, error(ours(one).x[0])
        peer_rounds = 1 + int(np.flatnonzero(np.array(errors) < goal)[0])

    def bigeval_on(count):
        return partial(ours, loaded_job(job, count), tolerance=1e-12, max_iterations=rounds)

    runs = {"SciPy assembly": assemble_all, f"SciPy cg, {peer_rounds} rounds": partial(peer, peer_rounds)}
    runs |= {f"bigeval on {n} thread(s), {rounds} rounds and set-up": bigeval_on(n) for n in {1, usable_cores()}}
    # The contenders take turns, so that a busy spell of the machine falls on all of them.
    seconds = np.median([[best_of(1, run)[0] for run in runs.values()] for _ in range(7)], axis=0)
    print(f"{arguments.animals:,} animals, {len(y):,} records, {design.size:,} equations; medians of 7")
    for name, taken in zip(runs, seconds, strict=True):
        print(f"{name:48} {taken:6.3f} s" + f"  {seconds[:2].sum() / taken:.1f} times faster" * ("bigeval" in name))
    default = ours(one)
    print(f"At the default tolerance: {default.iterations} rounds, largest error {error(default.x[0]):.1e} genetic SD")


if __name__ == "__main__":
    main()
