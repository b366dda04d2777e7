"""The bytes that the main kernels move a second, beside the machine's bandwidth, and their gain from a second thread.

python benchmarks/bandwidth.py [--animals 5000000]

Bytes are the least that a pass must move: each array once, and twice if it is both read and written.
"""

import argparse
from functools import partial

import numpy as np
from common import best_of, loaded_job, population

from bigeval.kernels import vectors
from bigeval.mme.equations import Equations
from bigeval.mme.records import Pass
from bigeval.runtime.threads import Threads

AMPLE = 1 << 40


def passes(job, count):
    """Return each pass's work and its bytes."""
    loaded = loaded_job(job, count)
    records, threads = loaded.records, Threads(count)
    equations = Equations(loaded.problem, records, loaded.relationships, loaded.dependencies, threads)
    size, (prior,) = equations.size, equations.priors
    x, r, p, q = np.random.default_rng(1).random((4, size))
    source, target = np.ones((2, 50_000_000))
    levels = sum(chunk.levels.nbytes for chunk in records.chunks())
    everything = Pass(equations.effects, equations.effects, equations.residual)

    def by_pieces(kernel, *arrays):
        tasks = [partial(kernel, *(array[at] for array in arrays)) for at in threads.pieces(0, len(arrays[0]))]
        return partial(threads.run, tasks)

    return {
        "The machine: y = x + a y": (
            by_pieces(partial(vectors.turn, np.array([0.5])), target, source),
            3 * source.nbytes,
        ),
        "Vector updates": (by_pieces(partial(vectors.step, np.array([1e-3])), x, r, p, q, equations.scale), 60 * size),
        "Records": (partial(records.product, everything, [x], [q]), levels + 24 * size),
        "Inverse of A": (partial(prior.multiply, x, q, threads), 32 * size),
        "Preconditioner": (partial(equations.by_blocks, [p]), (32 + 28) * size),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--animals", type=int, default=5_000_000)
    job = population(parser.parse_args().animals, groups=True)
    one, two = (passes(job, count) for count in (1, 2))
    for name, (_, moved) in one.items():
        alone, shared = np.median([[best_of(1, each[name][0])[0] for each in (one, two)] for _ in range(9)], axis=0)
        print(f"{name:26} {moved / alone / 1e9:5.1f} GB/s on one thread, {alone / shared:.2f} times that on two")


if __name__ == "__main__":
    main()
