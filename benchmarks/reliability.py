"""Monte Carlo reliabilities: the cost of a sample beside a full solve, and the error beside exact values.

python benchmarks/reliability.py cost [--animals 1000000]
python benchmarks/reliability.py accuracy [--animals 20000]
"""

import argparse
import tempfile
import tomllib
from functools import partial

import numpy as np
import pandas as pd
from common import best_of, equations_of, loaded_job, population
from scipy.stats import sem
from threadpoolctl import threadpool_limits

import bigeval
from bigeval.analyses.reliability.monte_carlo import TOLERANCE, sum_samples
from bigeval.inference.solve_many import Solve

SEEDS = 8
NOTHING = np.empty(0, np.int64)
POPULATIONS = [
    {},
    {"heritability": 0.1},
    {"heritability": 0.6, "sire_sharing": 0.05},
    {"traits": 3, "missing": 0.3},
    {"maternal": True},
    {"groups": True},
]


def cost(animals):
    equations = equations_of(loaded_job(population(animals), threads=1))
    b, solve = equations.right_hand_side()[None], Solve(equations, TOLERANCE, 16)
    print(f"{animals:,} animals, one thread. A full solve takes {equations.solve(b).iterations} rounds.")
    # Spells of like length, in turn, meet the same noise.
    works = (
        lambda: [equations.solve(b) for _ in range(10)],
        partial(sum_samples, 1, NOTHING, equations, solve, range(10)),
    )
    full, sample = np.median([[best_of(1, work)[0] for work in works] for _ in range(3)], axis=0) / 10
    rounds = solve.products / 30
    print(f"A sample takes {rounds:.0f} rounds and {sample:.3f} s, {sample / full:.2f} of a full solve.")


def accuracy(animals):
    print(f"100 samples. Biases are means over {SEEDS} seeds, with their standard errors.")
    for flags in POPULATIONS:
        path = population(animals, **flags)
        job = tomllib.loads(path.read_text())
        job["data"] |= {role: str(path.parent / job["data"][role]) for role in ("records", "pedigree")}
        with tempfile.TemporaryDirectory() as store:
            exact = bigeval.run(job | {"reliability": {"method": "exact"}}, store=store).animals
            runs = [
                bigeval.run(job | {"reliability": {"samples": 100, "seed": seed}}, store=store).animals
                for seed in range(SEEDS)
            ]
        errors = np.array([run["reliability"] for run in runs]) - exact["reliability"].to_numpy()
        real, stated = (np.sqrt(np.mean(np.square(each))) for each in (errors, [run["mc_se"] for run in runs]))
        pedigree = pd.read_csv(job["data"]["pedigree"], dtype=str)
        sires, dams = (exact["animal"].to_pandas().isin(pedigree[role]).to_numpy() for role in ("sire", "dam"))
        means = {"sires": errors[:, sires], "dams": errors[:, dams], "others": errors[:, ~sires & ~dams]}
        biases = [f"{kind} {each.mean():+.4f} ({sem(each.mean(axis=1)):.4f})" for kind, each in means.items()]
        print(f"{flags!s:44} error {real:.4f}, mc_se / error {stated / real:.2f}; {', '.join(biases)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["cost", "accuracy"])
    parser.add_argument("--animals", type=int)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        if arguments.what == "cost":
            cost(arguments.animals or 1_000_000)
        else:
            accuracy(arguments.animals or 20_000)


if __name__ == "__main__":
    main()
