"""The memory promise: a job from CSV to results under a budget, with ten times the records, and streamed.

Streamed records come from a scratch file, which the system caches where the machine has memory to spare.
"""

import argparse
import shutil

import numpy as np
from common import best_of, describe_run, equations_of, loaded_job, measured_run, needed_memory, population

from bigeval.runtime.memory import parse_size

AMPLE = 1 << 40


def from_csv(job, memory):
    summary, seconds, peak = measured_run(job, "--memory", memory)
    print(f"{summary['counts']['records']:,} records in {memory}: {describe_run(summary, seconds, peak)}", flush=True)
    return peak


def ten_times(job):
    """Return the same job with every record ten times, so that the equations stay the same in number."""
    folder = job.parent.with_name(f"{job.parent.name},tenfold")
    if not (folder / "job.toml").exists():
        folder.mkdir(exist_ok=True)
        shutil.copy(job.parent / "pedigree.csv", folder)
        with open(folder / "records.csv", "wb") as out:
            for copy in range(10):
                with open(job.parent / "records.csv", "rb") as records:
                    header = records.readline()
                    out.write(b"" if copy else header)
                    shutil.copyfileobj(records, out)
        shutil.copy(job, folder)
    return folder / "job.toml"


def streaming(job):
    seconds, answers = [], []
    for resident in (AMPLE, 0):
        taken, solution = best_of(2, equations_of(loaded_job(job, resident=resident)).solve)
        seconds.append(taken)
        answers.append(solution.x)
    assert np.allclose(*answers)
    print(f"Solve: resident {seconds[0]:.2f} s, streamed {seconds[1]:.2f} s: {seconds[1] / seconds[0]:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=10_000_000)
    parser.add_argument("--memory", default="2GB")
    parser.add_argument("--parts", nargs="+", default=["budget", "tenfold", "streaming"])
    arguments = parser.parse_args()
    job = population(arguments.animals)

    if "budget" in arguments.parts:
        print(f"Peak over budget: {from_csv(job, arguments.memory) / parse_size(arguments.memory):.2f}")
    if "tenfold" in arguments.parts:
        # A larger budget is filled with resident records, so only the least one shows what the records need.
        least, _ = needed_memory(tenfold := ten_times(job))
        few, many = from_csv(job, least), from_csv(tenfold, least)
        print(f"Ten times the records: {many / few:.2f} of the peak, {many / parse_size(least):.2f} of the budget")
    if "streaming" in arguments.parts:
        streaming(job)
        streaming(population(arguments.animals // 10, records=10))


if __name__ == "__main__":
    main()
