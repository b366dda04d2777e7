"""The cost of connectedness.

paper: a population shaped like that of Holmes, Dodds and Lee (2017), with their model 3. All measures, exactly,
against 100 single solves by PCG, both on one thread.
national, three_traits: 5 million animals in an industry of 5,000 herds, within 3 GB.
single_step: 1 million animals in 1,000 herds, with 50,000 genotyped for 50,000 markers.
Those three are timed in solves of the first release, with their set-up.
"""

import argparse
import logging

import numpy as np
import pyarrow as pa
import pyarrow.csv
from common import best_of, edited_job, first_release, measured_run, population, study_of

import bigeval

ANIMALS, RECORDS, GROUPS, FLOCKS = 84_802, 40_837, 202, 34


def paper_job(scale):
    """The last three of six cohorts have records, in groups of flock, year and sex."""
    folder = population(round(ANIMALS * scale), years=6, herds=FLOCKS, heritability=0.2).parent
    records = pyarrow.csv.read_csv(folder / "records.csv")
    rng, years = np.random.default_rng(1), records["year"].to_numpy()
    kept = rng.choice(np.flatnonzero(years > years.max() - 3), round(RECORDS * scale), replace=False)
    records = records.take(np.sort(kept))
    keys = [":".join(map(str, row.values())) for row in records.select(["herd", "year", "sex"]).to_pylist()]
    count = len(keys)
    columns = {
        "id": records["id"],
        "group": np.minimum(np.unique(keys, return_inverse=True)[1], GROUPS - 1),
        "rank": rng.choice(4, count, p=[0.3, 0.1, 0.5, 0.1]),
        "dam_age": rng.integers(3, size=count),
        "born": rng.normal(0, 7, count),
        "weaning": rng.normal(30, 5, count),
        "weight": records["y1"].to_numpy() * 0.3,
    }
    pyarrow.csv.write_csv(pa.table(columns), folder / "paper.csv")
    job = {
        "data": {"records": folder / "paper.csv", "pedigree": folder / "pedigree.csv"},
        "traits": {"weight": "group + rank + dam_age + cov(born) + cov(weaning) + animal(id)"},
        "variances": {"genetic": 1.81, "residual": 7.43},
    }
    return job, folder


def single_solve(job, folder):
    """Return the seconds and rounds of the solve for breeding values, without its set-up."""
    with study_of(job | {"solver": {"method": "iterative"}}, folder, threads=1) as study:
        equations = study.equations()
        b = equations.right_hand_side()[None]
        seconds, solution = best_of(7, lambda: equations.solve(b))
    return seconds, solution.iterations


def paper(scale):
    job, folder = paper_job(scale)
    one, rounds = single_solve(job, folder)
    times = []
    for _ in range(3):
        plain, summary = (
            bigeval.run(job | section, out=folder / "paper", threads=1).summary
            for section in ({}, {"connectedness": {"group": "group", "method": "exact"}})
        )
        writing = max(summary["seconds"]["write"] - plain["seconds"]["write"], 0)
        times.append(summary["seconds"]["connectedness"] + writing)
    result = summary["connectedness"]["results"][0]
    print(f"{summary['counts']['animals']:,} animals, {summary['counts']['records_used']:,} records, ", end="")
    print(f"{result['groups']} groups; correction trace {result['correction_trace']:.4f}")
    print(f"100 single PCG solves of {rounds} rounds: {100 * one:.2f} s")
    print(f"All measures, with ordering, factor and tables: {min(times):.2f} s")
    print(f"Ratio {min(times) / (100 * one):.2f}")


def industry(animals, herds, memory, **flags):
    job = population(round(animals), herds=round(herds), industry=True, **flags)
    plain = edited_job(job, "plain", lambda text: text.partition("[connectedness]")[0])
    theirs = measured_run(plain, **first_release())[0]["seconds"]
    summary, seconds, peak = measured_run(job, "--memory", memory)
    found, unit = summary["connectedness"], theirs.get("setup", 0.0) + theirs["solve"]
    for result in found["results"]:
        counts = (f"{result[key]:,} {key}" for key in ("connected", "weak", "unconnected", "undecided", "solved"))
        print(f"{result['trait']}, by {found['method']}: {', '.join(counts)}")
    taken = summary["seconds"]["connectedness"]
    print(
        f"{taken:.1f} s of {seconds:.1f} s in all: {taken / unit:.1f} solves of {unit:.1f} s. Peak {peak / 1e9:.2f} GB"
    )


CASES = {
    "paper": paper,
    "national": lambda scale: industry(5e6 * scale, 5000 * scale, "3GB"),
    "three_traits": lambda scale: industry(5e6 * scale, 5000 * scale, "3GB", traits=3, missing=0.3),
    "single_step": lambda scale: industry(
        1e6 * scale, 1e3 * scale, "6GB", genotyped=round(5e4 * scale), markers=50_000
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--scale", type=float, default=1.0, help="share of the full size")
    arguments = parser.parse_args()
    logging.getLogger("bigeval").setLevel(logging.ERROR)
    CASES[arguments.case](arguments.scale)
