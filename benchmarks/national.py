"""Simulated populations with selection and parent groups, from raw files to the report.

python benchmarks/national.py [CASE ...] [--scale 0.1]
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
from block_diagonal import rounds_of_both
from common import accuracy, best_of, describe_run, edited_job, first_release, measured_run, population

from bigeval.runtime.memory import parse_size

BLOCKS = pyarrow.csv.ReadOptions(block_size=1 << 25)
AS_TEXT = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(["id", "sire", "dam"], "string"))
THREE_TRAITS = {"traits": 3, "missing": 0.3}
PENALIZED = """
[reml]
method = "monte-carlo"
samples = 16
penalty = "log"
psi = 4
"""


def evaluated(job, memory, *flags, scored=True):
    summary, seconds, peak = measured_run(job, "--memory", memory, *flags)
    print(f"  {describe_run(summary, seconds, peak)}")
    score = f"; accuracy {np.round(accuracy(job), 3)}" if scored else ""
    print(f"  {peak / parse_size(memory):.2f} of {memory}{score}", flush=True)
    return summary, seconds, peak


def compare_rounds(job):
    ours, theirs = rounds_of_both(job)
    print(f"  {ours} rounds, and {theirs} with a block-diagonal preconditioner: {ours / theirs:.2f}")


def from_parquet(animals):
    job = population(animals, groups=True)
    for name in ("pedigree", "records"):
        if not (target := job.with_name(f"{name}.parquet")).exists():
            reader = pyarrow.csv.open_csv(job.with_name(f"{name}.csv"), BLOCKS, convert_options=AS_TEXT)
            with pq.ParquetWriter(unfinished := target.with_suffix(".part"), reader.schema) as writer:
                for batch in reader:
                    writer.write_batch(batch)
            unfinished.rename(target)
    return edited_job(job, "parquet", lambda text: text.replace(".csv", ".parquet"))


def largest(million):
    """100 M animals against 30 M, one trait, from Parquet files"""
    (_, short, _), (_, long, _) = (evaluated(from_parquet(size * million), "10GB", scored=False) for size in (30, 100))
    print(f"  {long / short:.1f} times the time")


def three_traits(million):
    """10 M animals, three traits with missing records, one of them maternal; rounds at 1 M"""
    evaluated(population(10 * million, groups=True, maternal=True, **THREE_TRAITS), "8GB")
    compare_rounds(population(million, groups=True, maternal=True, **THREE_TRAITS))


def test_days(million):
    """Random regression, 1 M animals and 10 M test days"""
    job = population(million, groups=True, test_days=10)
    _, ours, _ = evaluated(job, "4GB")
    _, theirs, _ = measured_run(job, "--memory", "4GB", **first_release())
    print(f"  The first release: {theirs:.1f} s, {theirs / ours:.2f} times as long")
    compare_rounds(job)


def penalized(million):
    """1 M animals, three traits: penalized Monte Carlo REML"""
    job = population(million, groups=True, **THREE_TRAITS)
    evaluated(edited_job(job, "penalized", lambda text: text + PENALIZED), "6GB")


def growth(million):
    """0.5 M against 5 M animals"""
    sizes = million // 2, 5 * million
    (_, short, small), (_, long, large) = (evaluated(population(size, groups=True), "6GB") for size in sizes)
    added = (large - small) / (sizes[1] - sizes[0])
    print(f"  {long / short:.1f} times the time, {added:.0f} bytes an added animal")


def script(million):
    """5 M animals, against pandas and SciPy"""
    job = population(5 * million, groups=True)
    _, ours, _ = evaluated(job, "6GB")
    command = [sys.executable, Path(__file__).with_name("pandas_scipy.py"), job.parent]
    theirs, _ = best_of(1, lambda: subprocess.run(command, check=True))
    tables = (
        pq.read_table(job.parent / name, columns=["animal", "ebv"])
        for name in ("results/animals.parquet", "peer.parquet")
    )
    gaps = np.subtract(*(table.sort_by("animal")["ebv"].to_numpy() for table in tables))
    print(f"  The script: {theirs:.1f} s, {theirs / ours:.1f} times as long")
    print(f"  Up to a constant, breeding values differ by at most {abs(gaps - gaps.mean()).max():.1e}")


CASES = {case.__name__: case for case in (largest, three_traits, test_days, penalized, growth, script)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--scale", type=float, default=1.0, help="share of the full size")
    arguments = parser.parse_args()
    for name in arguments.cases or CASES:
        print(CASES[name].__doc__ + f", at {arguments.scale:g} of that size" * (arguments.scale != 1), flush=True)
        CASES[name](round(1_000_000 * arguments.scale))


if __name__ == "__main__":
    main()
