"""Two single-thread workers against one: many solves as tasks, and one solve over shards of records."""

import argparse

import numpy as np
from common import best_of, population, study_of

from bigeval.inference.draws import draw
from bigeval.inference.solve_many import Rows, solve_many


def opened(job, workers):
    """With no workers, the job runs on one thread of this process."""
    return study_of(job, workers=workers or None, threads=workers or 1)


def sampled_errors(equations, solve, samples):
    return np.square(solve(draw(equations, 1, samples)[0])).sum(axis=1)


def many_solves(job, workers, solves):
    with opened(job, workers) as study:

        def run(count):
            return solve_many(study.runner, study.problem, sampled_errors, range(count), Rows(np.empty(count)), 1e-8)

        run(2 * workers)  # each worker opens its data
        return best_of(2, lambda: run(solves).rows.sum())


def one_solve(job, workers):
    with opened(job, workers) as study:
        b = study.equations().right_hand_side()[None]
        seconds, solution = best_of(2, lambda: study.equations().solve(b, max_rounds=10))
        return seconds, solution.residual


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=300_000)
    parser.add_argument("--solves", type=int, default=32)
    parser.add_argument("--traits", type=int, default=2, help="of the sharded solve")
    parser.add_argument("--records", type=int, nargs="+", default=[1, 10, 40], help="an animal, in the sharded solve")
    arguments = parser.parse_args()

    job = population(arguments.animals)
    (one, expected), (two, found) = (many_solves(job, workers, arguments.solves) for workers in (1, 2))
    assert np.isclose(found, expected)
    print(f"{arguments.solves} solves: one worker {one:.2f} s, two {two:.2f} s: {one / two:.2f} times")

    print("Ten rounds of one solve. Shards pay where two workers beat no cluster.")
    for records in arguments.records:
        job = population(arguments.animals, records=records, traits=arguments.traits)
        (alone, one, two), residuals = zip(*(one_solve(job, workers) for workers in (0, 1, 2)), strict=True)
        assert np.allclose(residuals, residuals[0], rtol=1e-3)
        print(
            f"{records:3} records an animal: no cluster {alone:.2f} s, one worker {one:.2f} s, two {two:.2f} s: "
            f"{one / two:.2f} times one worker, {alone / two:.2f} times no cluster"
        )


if __name__ == "__main__":
    main()
