"""Many solves, and the analyses that rest on them, beside the first release in the same run.

python benchmarks/many_solves.py [columns] [connectedness] [reml] [small] [--animals 1000000]
"""

import argparse
import compileall
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import best_of, edited_job, first_release, measured_run, population, study_of
from reml_sampling import lower_triangles

import bigeval
from bigeval.inference.draws import draw
from bigeval.inference.solve_many import Rows, solve_many

# Prints the seconds of the first release's solve for breeding values, with its set-up.
ONE_SOLVE = """
import sys, numpy
from common import best_of, prepared_job
from bigeval.equations.source import EngineSource
from bigeval.execute.threads import Threads
prepared, resources, _ = prepared_job(sys.argv[1])
problem, threads = prepared.problem, Threads(resources.threads)
records = problem.local_records(threads, 1 << 40, None)
def solve():
    source = EngineSource(problem, records, prepared.pedigree, threads, 1 << 40)
    engine = source.engine(problem.variances, problem.solver)
    engine.solve(engine.equations.right_hand_side()[None], in_range=True)
print(numpy.median([best_of(1, solve)[0] for _ in range(9)]))
"""


def columns(animals):
    job = population(animals)
    with study_of(edited_job(job, "sampled", lambda text: text + "[reliability]\nsamples = 64\n")) as study:
        runner, problem = study.runner, study.problem.with_method("iterative")
        b, _ = draw(runner.equations(problem), 1, range(64))

        def solve_all():
            runner.loaded(problem).latest = None
            return solve_many(runner, problem, lambda _, solve, rows: solve(rows)[:, -1], b, Rows(np.empty(64)), 1e-3)

        timed = [best_of(1, solve_all) for _ in range(5)]
    ours, rounds = np.median([seconds for seconds, _ in timed]), timed[0][1].products / 64
    own_store = edited_job(job, "own", lambda text: text + '[compute]\nstore = "release-store"\n')
    unit = float(subprocess.check_output([sys.executable, "-c", ONE_SOLVE, own_store], **first_release()))
    print(f"64 draws to 1e-3, in {rounds:.0f} rounds each and with the set-up: {ours:.2f} s")
    print(f"The first release's solve: {unit:.3f} s. Ratio {ours / unit:.1f}")


def beside_release(job, stage, *flags):
    summaries = []
    for name, options in (("The first release", first_release()), ("Now", {})):
        summary, _, peak = measured_run(job, *flags, **options)
        print(f"{name}: {summary['seconds'][stage]:.1f} s, peak {peak / 1e9:.2f} GB", flush=True)
        summaries.append(summary)
    print(f"{summaries[0]['seconds'][stage] / summaries[1]['seconds'][stage]:.1f} times as fast")
    return summaries


def connectedness(animals):
    def edit(text):
        return (
            text.replace("herd:year + sex", "herd + year + sex") + '[connectedness]\ngroup = "herd"\nmethod = "exact"'
        )

    beside_release(edited_job(population(animals, herds=animals // 1000), "exact", edit), "connectedness")


def reml(animals):
    def edit(text):
        return text.partition("[variances]")[0] + '[reml]\nmethod = "monte-carlo"\n'

    for summary in beside_release(edited_job(population(animals), "reml", edit), "reml"):
        errors = lower_triangles(summary["reml"]["variance_mc_se"]) / lower_triangles(summary["variance_se"])
        samples = [each["samples"] for each in summary["reml"]["history"]]
        print(
            f"{lower_triangles(summary['variances'])}, with sampling errors of {errors.round(3)} s.e., from {samples}"
        )


def small(_):
    job = population(2000)
    for package in (Path(bigeval.__file__).parent, first_release()["cwd"] / "bigeval"):
        compileall.compile_dir(package, quiet=1)  # as pip does
    theirs, ours = np.median(
        [[measured_run(job, **each)[1] for each in (first_release(), {})] for _ in range(9)], axis=0
    )
    print(f"2,000 animals: the first release {theirs:.2f} s, now {ours:.2f} s. Ratio {ours / theirs:.2f}")


CASES = {case.__name__: case for case in (columns, connectedness, reml, small)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE")
    parser.add_argument("--animals", type=int, default=1_000_000)
    arguments = parser.parse_args()
    for name in arguments.cases or CASES:
        CASES[name](arguments.animals)
