"""An exact REML round beside CHOLMOD, and a whole Monte Carlo fit beside one solve.

python benchmarks/reml_speed.py [--exact 100000] [--sampled 1000000]     (0 leaves a part out)

Everything runs on one thread. A round is the factor, the selected inverse, the gradient and the AI matrix. It reuses
the ordering, which is timed apart.
"""

import argparse
import contextlib
import json
import tempfile
from pathlib import Path

import numpy as np
from cholesky import time_cholmod
from common import best_of, measured_run, population, study_of
from reml_sampling import estimation_job, lower_triangles
from threadpoolctl import threadpool_limits

from bigeval.analyses.reml.estimate import open_route


@contextlib.contextmanager
def estimation_study(path, **sections):
    job, truth = estimation_job(path)
    with threadpool_limits(1), study_of(job | {"variances": truth} | sections, path.parent, threads=1) as study:
        yield study


def exact_round(animals):
    with estimation_study(population(animals), reml={"method": "exact"}) as study:
        study.runner.release()
        setting_up, route = best_of(1, lambda: open_route(study.runner, study.problem, study.statistics, study.job))
        likelihood, theta = (
            route.likelihood(study.runner, study.problem),
            route.parameters.pack(study.problem.variances),
        )
        ours = min(best_of(1, lambda at=at: likelihood.evaluate(theta * (1 + at / 10), 1))[0] for at in range(3))
        equations = study.equations()
        dropped = equations.dropped()
        lower = study.runner.loaded(study.problem).pattern.assemble(equations, dropped)[~dropped][:, ~dropped]
        ordering, factoring, _ = min(
            (time_cholmod(lower, np.ones(lower.shape[0])) for _ in range(2)), key=lambda run: run[1]
        )
    print(f"{animals:,} animals: an exact round {ours:.2f} s; loading and ordering, once, {setting_up:.2f} s")
    print(f"CHOLMOD: ordering {ordering:.2f} s + factorisation {factoring:.2f} s")
    ratios = f"{ours / (ordering + factoring):.2f}; without its ordering {ours / factoring:.2f}"
    print(f"Round / CHOLMOD: {ratios}")


def sampled_fit(animals):
    path = population(animals)
    with estimation_study(path, solver={"method": "iterative"}) as study:
        equations = study.equations()
        one, solution = best_of(3, lambda: equations.solve())
    job, truth = estimation_job(path)
    with tempfile.TemporaryDirectory() as folder:
        lines = [
            line
            for name, table in (job | {"reml": {"method": "monte-carlo"}}).items()
            for line in (f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items()))
        ]
        Path(folder, "job.toml").write_text("\n".join(lines))
        summary, _, peak = measured_run(
            Path(folder, "job.toml"), "--threads=1", "--memory=2GB", f"--store={path.parent / 'store'}"
        )
    seconds, truth = summary["seconds"]["reml"], {name: np.atleast_2d(truth[name]) for name in summary["variances"]}
    gaps = (lower_triangles(summary["variances"]) - lower_triangles(truth)) / lower_triangles(summary["variance_se"])
    print(f"{animals:,} animals: one solve {one:.2f} s ({solution.iterations} rounds), REML {seconds:.1f} s")
    print("Samples by round:", [each["samples"] for each in summary["reml"]["history"]])
    print(f"REML / solve: {seconds / one:.0f}; peak {peak / 1e9:.2f} GB")
    print(f"Standard errors from the truth: {gaps.round(2)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--exact", type=int, default=100_000)
    parser.add_argument("--sampled", type=int, default=1_000_000)
    options = parser.parse_args()
    if options.exact:
        exact_round(options.exact)
    if options.sampled:
        sampled_fit(options.sampled)


if __name__ == "__main__":
    main()
