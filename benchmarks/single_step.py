"""A simulated single-step from its files to its results, beside pedigree BLUP, against the true values."""

import argparse

import numpy as np
from common import accuracy, describe_run, edited_job, measured_run, population


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=1_000_000)
    parser.add_argument("--genotyped", type=int, default=50_000)
    parser.add_argument("--markers", type=int, default=50_000)
    parser.add_argument("--memory", default="4GB")
    arguments = parser.parse_args()
    job = population(arguments.animals, genotyped=arguments.genotyped, markers=arguments.markers)
    genotyped = np.loadtxt(job.parent / "genotypes.fam", str, usecols=1).tolist()
    jobs = {
        "Pedigree": edited_job(job, "pedigree", lambda text: text.replace('genotypes = "genotypes.bed"', "")),
        "Single-step": job,
    }
    for name, each in jobs.items():
        print(f"{name}: {describe_run(*measured_run(each, '--memory', arguments.memory))}")
        print(f"  accuracy of the genotyped animals {accuracy(each, genotyped)[0]:.3f}", flush=True)


if __name__ == "__main__":
    main()
