"""Jobs on Dask workers of this machine, each of which has one thread.

python benchmarks/cluster.py [samples] [speed] [choice] [memory] [traffic] [--scale 1]

samples  many solves as tasks, on two workers against one
speed    one solve cut between two workers, against one thread with no cluster
choice   what a run with workers does when it is left to choose, against one without
memory   a job that 2 GB cannot hold, on eight workers with 2 GB for each process
traffic  the bytes that a shard sends in a round, and a projection from them
"""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from common import best_of, describe_run, edited_job, high_water_mark, measured_run, needed_memory, population, study_of

from bigeval.inference import on_shard
from bigeval.inference.draws import draw
from bigeval.inference.solve_many import Rows, solve_many
from bigeval.runtime.memory import size_text

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.clusters import RealCluster


def cut(job):
    return edited_job(job, "cut", lambda text: f"{text}\n[compute]\npartition = true\n")


def shown(name, job, *flags, repeats=2):
    """The import is kept from run to run. Return the summary of the quickest solve."""
    runs = [measured_run(job, "--store", job.with_name("kept-store"), *map(str, flags)) for _ in range(repeats)]
    best = min(runs, key=lambda run: run[0]["seconds"]["solve"])
    print(f"  {name}: {describe_run(*best)}", flush=True)
    return best[0]


def sampled_errors(equations, solve, samples):
    return np.square(solve(draw(equations, 1, samples)[0])).sum(axis=1)


def samples(scale):
    def seconds(workers):
        with study_of(population(int(300_000 * scale)), workers=workers, threads=workers) as study:

            def run(count):
                return solve_many(
                    study.runner, study.problem, sampled_errors, range(count), Rows(np.empty(count)), 1e-8
                )

            run(2 * workers)  # each worker opens its data
            return best_of(2, lambda: run(32))[0]

    one, two = seconds(1), seconds(2)
    print(f"32 solves: one worker {one:.2f} s, two {two:.2f} s: {one / two:.2f} times")


def speed(scale, shapes=None):
    shapes = shapes or [
        (10_000_000, {}),
        (10_000_000, {"records": 10}),
        (1_000_000, {"genotyped": int(200_000 * scale), "markers": 50_000}),
    ]
    for animals, flags in shapes:
        print(f"{int(animals * scale):,} animals, {flags}")
        job = population(int(animals * scale), **flags)
        alone, two = (
            shown("One thread", job, "--threads", 1),
            shown("Two workers", cut(job), "--workers", 2, "--threads", 2),
        )
        shared = two["counts"]["shared_equations"] / two["counts"]["equations"]
        print(f"  {alone['seconds']['solve'] / two['seconds']['solve']:.2f} times as fast, with {shared:.1%} shared")


def choice(scale, shapes=None):
    shapes = shapes or [
        (10_000, {}),
        (1_000_000, {}),
        (10_000_000, {}),
        (1_000_000, {"genotyped": int(50_000 * scale), "markers": 50_000}),
    ]
    with tempfile.TemporaryDirectory() as folder, RealCluster(Path(folder)) as cluster:
        cluster.top_up(2)
        for animals, flags in shapes:
            print(f"{int(animals * scale):,} animals, {flags}")
            job = population(int(animals * scale), **flags)
            timed = partial(shown, repeats=2 if animals > 10_000 else 9)
            alone, left = timed("No cluster", job), timed("Left to choose", job, "--scheduler", cluster.address)
            (said,) = (each["message"] for each in left["findings"] if each["code"] == "partition")
            print(f"  {left['seconds']['solve'] / alone['seconds']['solve']:.2f} times the time. {said}")


def memory(scale):
    job = population(int(10_000_000 * scale), traits=4, maternal=True, groups=True, missing=0.3)
    print(f"One process needs {needed_memory(job, '--store', job.with_name('kept-store'))[0]}")
    with tempfile.TemporaryDirectory() as folder, RealCluster(Path(folder), "--memory-limit", "2GB") as cluster:
        cluster.top_up(8)
        summary, *rest = measured_run(job, "--memory", "2GB", "--scheduler", cluster.address)
        print(f"The run's process: {describe_run(summary, *rest)}")
        peaks = [high_water_mark(psutil.Process(cluster.process_of(each).pid)) for each in cluster.client.nthreads()]
        print(f"{summary['counts']['shards']} shards. The workers: {', '.join(map(size_text, peaks))}")


def traffic(scale):
    animals, rounds = int(10_000_000 * scale), 5
    job = cut(population(animals))
    for workers in (2, 4, 8, 16):
        with study_of(job, workers=workers, threads=workers, store=str(job.with_name("kept-store"))) as study:
            shards = study.runner.shards(study.problem)
            next(solving := shards.rounds(study.problem, None, None))
            before = shards.crew.sent.copy()
            shards.crew.call(partial(on_shard.advance, rounds))
            sent, shared = (shards.crew.sent - before).max() / rounds, study.found.counts["shared_equations"]
            *_, solution = solving
        print(
            f"{workers} workers: {shared / animals:.2%} shared, {solution.iterations} rounds, "
            f"{sent / 1e6:.2f} MB a worker and round",
            flush=True,
        )
    # A shard sends (W - 1) / W of the shared rows twice for each sum.
    projected = sent * (31 / 32) / (15 / 16) * 500e6 / animals
    print(f"Projected, with that share, to 32 nodes and 500 million animals: {projected / 1e6:.0f} MB a node and round")


def main():
    cases = {case.__name__: case for case in (samples, speed, choice, memory, traffic)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", choices=list(cases), default="speed")
    parser.add_argument("--scale", type=float, default=1.0)
    arguments = parser.parse_args()
    for name in np.atleast_1d(arguments.cases):
        cases[name](arguments.scale)


if __name__ == "__main__":
    main()
