"""Simulated single-step evaluations from their files to their results, against the true values.

python benchmarks/single_step.py [million] [dutch] [genotyped] [month]

million    1 million animals, 50,000 genotyped for 50,000 markers: beside pedigree BLUP and the first release
dutch      30 million, 131,000 genotyped for 38,000 markers, two traits with maternal effects, and parent groups: beside
           the first release's pedigree BLUP of 30 million for one trait
genotyped  5 million, 1 million of them genotyped for 50,000 markers, streamed
month      the import of the first, when a twelfth of its genotypes are new
"""

import argparse
import shutil
import time

import numpy as np
from common import accuracy, describe_run, edited_job, first_release, measured_run, population, study_of

from bigeval.data.genotypes.packing import packed_width

# The simulation gives only the first trait a maternal effect. The second's is fitted all the same.
DUTCH_GENETIC = [[30, 15, -4.2, -1], [15, 30, -2.1, -1], [-4.2, -2.1, 15, 3], [-1, -1, 3, 4]]


def shown(name, job, memory, **options):
    run = measured_run(job, "--memory", memory, **options)
    print(f"{name}: {describe_run(*run)}", flush=True)
    return run[1]


def show_accuracy(job):
    genotyped = np.loadtxt(job.parent / "genotypes.fam", str, usecols=1).tolist()
    print(f"  accuracy of the genotyped animals {accuracy(job, genotyped)[0]:.3f}", flush=True)


def million():
    job = population(1_000_000, genotyped=50_000, markers=50_000)
    shown("Pedigree", edited_job(job, "pedigree", lambda text: text.replace('genotypes = "genotypes.bed"', "")), "4GB")
    show_accuracy(job)
    then, now = shown("The first release", job, "4GB", **first_release()), shown("Single-step", job, "4GB")
    show_accuracy(job)
    print(f"  {then / now:.2f} times as fast")


def dutch():
    def edit(text):
        lines = [f"genetic = {DUTCH_GENETIC}" if line.startswith("genetic") else line for line in text.splitlines()]
        return "\n".join(lines).replace('animal(id)"', 'animal(id) + maternal(dam)"')

    job = population(30_000_000, traits=2, maternal=True, groups=True, missing=0.3, genotyped=131_000, markers=38_000)
    seconds = shown("Single-step", edited_job(job, "dutch", edit), "18GB")
    show_accuracy(job)
    unit = shown("The first release, one trait", population(30_000_000), "18GB", **first_release())
    print(f"  {seconds / unit:.1f} such jobs")


def genotyped():
    shown("Single-step", job := population(5_000_000, genotyped=1_000_000, markers=50_000), "10GB")
    show_accuracy(job)


def month():
    whole = population(1_000_000, genotyped=50_000, markers=50_000)
    folder, calls = whole.parent, np.fromfile(whole.with_name("genotypes.bed"), np.uint8, offset=3).reshape(50_000, -1)
    animals, new = whole.with_name("genotypes.fam").read_text().splitlines(keepends=True), 45_832
    job = edited_job(whole, "monthly", lambda text: text.replace("genotypes.bed", "months"))
    for old in ("months", "bigeval-store"):
        shutil.rmtree(folder / old, ignore_errors=True)
    (folder / "months").mkdir()
    for name, rows, columns in (
        ("old", slice(new), slice(packed_width(new))),
        ("young", slice(new, None), slice(new // 4, None)),
    ):
        (folder / "months" / f"{name}.bed").write_bytes(b"\x6c\x1b\x01" + calls[:, columns].tobytes())
        (folder / "months" / f"{name}.fam").write_text("".join(animals[rows]))
        shutil.copy(folder / "genotypes.bim", folder / "months" / f"{name}.bim")
        time.sleep(61)  # until then a file counts as being written, and is read twice
        with study_of(job) as study:
            print(f"With the {name} animals: import {study.runner.stages.seconds['import']:.1f} s", flush=True)


def main():
    cases = {case.__name__: case for case in (million, dutch, genotyped, month)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", choices=list(cases), default="million")
    for name in np.atleast_1d(parser.parse_args().cases):
        cases[name]()


if __name__ == "__main__":
    main()
