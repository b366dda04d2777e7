"""The sampling error of Monte Carlo REML with its default settings, over seeds, against the exact estimates.

python benchmarks/reml_sampling.py [--animals 3000] [--seeds 20] [--traits 1 3]
"""

import argparse
import tomllib

import numpy as np
from common import population

import bigeval


def lower_triangles(matrices):
    return np.concatenate([np.array(matrix, float)[np.tril_indices(len(matrix))] for matrix in matrices.values()])


def estimation_job(path):
    """Return a simulated population's job without its true variances, and those."""
    job = tomllib.loads(path.read_text())
    job["data"] |= {role: str(path.parent / job["data"][role]) for role in ("records", "pedigree")}
    return job, job.pop("variances")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--traits", type=int, nargs="+", default=[1, 3])
    options = parser.parse_args()
    for traits in options.traits:
        path = population(options.animals, **({"traits": traits, "missing": 0.3} if traits > 1 else {}))
        job, store = estimation_job(path)[0], path.parent / "store"
        exact = bigeval.run(job | {"reml": {"method": "exact"}}, store=store).summary
        runs = [
            bigeval.run(job | {"reml": {"method": "monte-carlo", "seed": seed}}, store=store).summary
            for seed in range(options.seeds)
        ]
        se = lower_triangles(exact["variance_se"])
        gaps = [(lower_triangles(run["variances"]) - lower_triangles(exact["variances"])) / se for run in runs]
        found = np.sqrt(np.mean(np.square(gaps), axis=0))
        stated = np.mean([lower_triangles(run["reml"]["variance_mc_se"]) / se for run in runs], axis=0)
        values = [(run["minus_2_log_l"] - exact["minus_2_log_l"]) / run["reml"]["minus_2_log_l_mc_se"] for run in runs]
        print(f"{traits} trait(s), {options.seeds} seeds, {sum(run['converged'] for run in runs)} converged")
        print("  samples in the rounds of the first:", [each["samples"] for each in runs[0]["reml"]["history"]])
        print("  root mean square error, in standard errors:", found.round(3))
        print("  as the runs state it:                      ", stated.round(3))
        print(f"  error of -2logL over its stated error: {np.sqrt(np.mean(np.square(values))):.2f}")
        print(f"  largest {np.nanmax(found):.3f}", flush=True)


if __name__ == "__main__":
    main()
