"""The PRIAL that psi = "cv" and "mild" achieve in the animal model, where there are no validation sets.

python benchmarks/penalized_tuning.py [--replicates 100] [--sires 100] [--scenarios ADI] [--scales log] [--processes 2]

Each replicate is a whole job on the records of half-sib families, with scenarios as in penalized_tables.py.
"""

import argparse
import itertools
import logging
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pyarrow as pa

import bigeval
from bigeval.analyses.reml.bending import entropy_loss

RULES = ("cv", "mild")


def half_sib_records(rng, heritabilities, sires, progeny):
    """Return sires by progeny by traits, which are independent and of unit variance."""
    between = np.array(heritabilities) / 4
    families = rng.normal(size=(sires, 1, len(between))) * np.sqrt(between)
    return families + rng.normal(size=(sires, progeny, len(between))) * np.sqrt(1 - between)


def half_sib_job(y, **reml):
    sires, progeny, traits = y.shape
    ids = [f"p{at}" for at in range(sires * progeny)]
    pedigree = pa.table({"id": ids, "sire": [f"s{at // progeny}" for at in range(len(ids))], "dam": ["0"] * len(ids)})
    records = pa.table({"id": ids} | {f"y{at}": y[:, :, at].ravel() for at in range(traits)})
    return {
        "data": {"records": records, "pedigree": pedigree},
        "traits": {f"y{at}": "animal(id)" for at in range(traits)},
        "reml": reml,
    }


def replicate(heritabilities, sires, scale, seed):
    """Return the loss in G without a penalty and under each rule, each rule's psi, and the jobs that failed."""
    logging.disable(logging.WARNING)
    y = half_sib_records(np.random.default_rng(seed), heritabilities, sires, 10)
    runs = [bigeval.run(half_sib_job(y, penalty=scale, psi=rule), threads=1).summary for rule in RULES]
    fits = [runs[0]["reml"]["penalty"]["unpenalized"], *runs]
    losses = [entropy_loss(np.diag(heritabilities), fit["variances"]["genetic"]) for fit in fits]
    return losses, [run["psi"] for run in runs], sum(not run["converged"] for run in runs)


def main():
    from penalized_tables import SCENARIOS, prial_with_error

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--sires", type=int, default=100)
    parser.add_argument("--scenarios", default="ADI")
    parser.add_argument("--scales", nargs="+", default=["log"], choices=["log", "original"])
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    print(f"PRIAL of G, {options.sires} sires, {options.replicates} replicates")
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        for scenario, scale in itertools.product(options.scenarios, options.scales):
            runs = pool.map(partial(replicate, SCENARIOS[scenario], options.sires, scale), range(options.replicates))
            losses, psis, failed = map(np.array, zip(*runs, strict=True))
            for at, rule in enumerate(RULES):
                value, error = prial_with_error(losses[:, 0], losses[:, at + 1])
                shown = f"{value:5.1f} +- {error:.1f}, median psi {np.median(psis[:, at]):.3g}"
                print(f"{scenario} {scale:8} {rule:4} {shown}; not converged: {failed.sum()}", flush=True)


if __name__ == "__main__":
    main()
