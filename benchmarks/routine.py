"""The parts of a routine run: what they cost together, and how they do where the truth is known.

python benchmarks/routine.py [cost] [verdicts] [variance] [blending] [changes] [--animals 10000000] [--replicates 200]
"""

import argparse
import logging
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
from common import describe_run, edited_job, first_release, measured_run, needed_memory, population

import bigeval
from bigeval.runtime.memory import parse_size

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.dairy import FIRST_YEAR, MODEL, dairy, values
from tests.pipeline.test_heterogeneity import top_share_and_accuracy, uneven

SECTIONS = """
[merge]
term = "herd:year"
along = "year"
min_records = 48
[residual]
adjust_by = "herd:year"
[external]
file = "proofs.parquet"
includes_own = {own}
[deviations]
herd = "herd"
[validation]
by = "year"
after = {after}
tests = true
[changes]
earlier = "earlier"
born = "birth_year"
"""
APPROXIMATE = {"reliability": {"method": "approximate"}}


def cost(arguments):
    job = population(arguments.animals, **{"records": arguments.records} if arguments.records > 1 else {})
    store, earlier = job.with_name("kept-store"), job.with_name("earlier")
    if not earlier.exists():
        measured_run(
            edited_job(job, "earlier", lambda text: f'{text}[reliability]\nmethod = "approximate"\n'), "--store", store
        )
        shutil.move(job.with_name("results"), earlier)
        proofs = pq.read_table(earlier / "animals.parquet", filters=[("reliability", ">", 0.7)])
        pq.write_table(
            proofs.set_column(
                proofs.schema.get_field_index("reliability"), "reliability", pc.sqrt(proofs["reliability"])
            ),
            job.with_name("proofs.parquet"),
        )
    after = pc.max(pyarrow.csv.read_csv(job.with_name("pedigree.csv"))["birth_year"]).as_py() - 4
    release, plain = measured_run(job, **first_release()), measured_run(job, "--store", store)
    print(f"The first release: {describe_run(*release)}\nThe solve alone: {describe_run(*plain)}")
    unit, needed = (
        release[0]["seconds"]["setup"] + release[0]["seconds"]["solve"],
        needed_memory(job, "--store", store)[0],
    )
    for own, flags in (("false", ["--memory", f"{parse_size(needed) * 4 / 3e6:.0f}MB"]), ("true", [])):
        for part in (each for kind in ("merged", "adjusted", "firsts") for each in store.glob(f"{kind}-*")):
            shutil.rmtree(part)
        routine = edited_job(job, "routine", lambda text, own=own: text + SECTIONS.format(after=after, own=own))
        whole = measured_run(routine, "--store", store, *flags)
        before, with_all = (sum(run[0]["seconds"].values()) - run[0]["seconds"]["import"] for run in (plain, whole))
        print(f"All parts, includes_own = {own}, {' '.join(flags) or 'no budget'}: {describe_run(*whole)}")
        print(
            f"  They add {(with_all - before) / unit:.1f} of the release's solves, "
            f"and {whole[2] / plain[2] - 1:.0%} of memory."
        )


def verdicts(arguments):
    section = {"by": "year", "after": FIRST_YEAR + 7, "tests": True}
    cases = {
        "right": (MODEL, "y = y + 0.15 * parity"),
        "age left out": (MODEL.replace(" + parity", ""), "y = y + 0.15 * parity"),
        "years left out": (MODEL.replace(":year", ""), "y = y - level + 0.1 * (year - 2000)"),
    }
    for herds, bulls, count in ((12, 5, arguments.replicates), (300, 60, arguments.replicates // 10)):
        for name, (model, edit) in cases.items():
            rows = []
            for seed in range(count if name == "right" else max(count // 4, 1)):
                found = dairy(seed, herds=herds, bulls=bulls)
                rows += bigeval.run(found.job(model, found.records.eval(edit), validation=section)).summary[
                    "validation"
                ]["tests"]
            tests = (
                pd.DataFrame(rows)
                .eval("passed = verdict == 'pass'")
                .eval("square = (estimate / se) ** 2")
                .groupby("test")
            )
            shares = ", ".join(
                f"{test} {own['passed'].mean():.0%} (z {own['square'].mean() ** 0.5:.2f})" for test, own in tests
            )
            print(f"{len(found.pedigree):,} animals, {name}, {len(rows) // 3} times: passed {shares}", flush=True)


def variance(_):
    found = dairy(herds=500, cows=15, bulls=60)
    for section in ({}, {"adjust_by": "herd:year"}, {"adjust_by": "herd"}):
        share, accuracy = top_share_and_accuracy(found, bigeval.run(found.job(records=uneven(found), residual=section)))
        print(
            f"{len(found.pedigree):,} animals, {section}: the variable half has {share:.0%} of the top 1%; "
            f"accuracy {accuracy:.3f}"
        )


def blending(_):
    found = dairy(herds=400, cows=10, bulls=120)
    is_home, sires = found.records["herd"] <= 200, found.sires
    home, abroad, joint = (
        bigeval.run(found.job(records=found.records[rows], **APPROXIMATE)) for rows in (is_home, ~is_home, slice(None))
    )
    runs = {"the own half": home}
    for name, source in (("blended with the other half", abroad), ("blended with the joint proofs", joint)):
        section = {"file": source.animals.to_pandas().query("animal in @sires"), "includes_own": source is joint}
        runs[name] = bigeval.run(found.job(records=found.records[is_home], external=section))
    born = found.pedigree.set_index("id")["born"][sires]
    for name, run in runs.items():
        both = pd.DataFrame({"own": values(run)[sires], "joint": values(joint)[sires]})
        within = both - both.groupby(born).transform("mean")
        print(
            f"{len(sires):,} sires, {name}: correlation {both.corr().iloc[0, 1]:.4f}, "
            f"within years {within.corr().iloc[0, 1]:.4f}"
        )


def changes(_):
    found, rng = dairy(herds=500, cows=15, bulls=60), np.random.default_rng(0)
    pedigree, records = found.pedigree.copy(), found.records.copy()
    swapped = pedigree.query("born == 2008 and herd >= 0").sample(100, random_state=rng).index
    pedigree.loc[swapped, "sire"] = pedigree.loc[swapped[::-1], "sire"].to_numpy()
    wrong = records.query("year == 2011 and parity == 2").sample(100, random_state=rng).index
    records.loc[wrong, "y"] += 5
    with tempfile.TemporaryDirectory() as folder:
        bigeval.run(
            found.job(
                records=found.records.query("year < 2011"), parents=found.pedigree.query("born < 2011"), **APPROXIMATE
            ),
            out=folder,
        )
        clean, planted = (
            bigeval.run(found.job(MODEL, *tables, changes={"earlier": folder}, **APPROXIMATE))
            .table("changes")
            .to_pandas()
            for tables in ((), (records, pedigree))
        )
    moved, swaps = planted.query("beyond_limit")["animal"], pedigree["id"][pedigree["sire"] != found.pedigree["sire"]]
    print(f"{len(pedigree):,} animals. With no fault, {len(clean)} are listed.")
    print(
        f"Of {len(swaps)} swaps, {swaps.isin(planted['animal']).sum()} are listed, "
        f"and {swaps.isin(moved).sum()} beyond the limit."
    )
    print(
        "Of 100 new records that are 5 standard deviations off, "
        f"{records['id'][wrong].isin(moved).sum()} are beyond it."
    )


def main():
    cases = {case.__name__: case for case in (cost, verdicts, variance, blending, changes)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", choices=list(cases), default="cost")
    parser.add_argument("--animals", type=int, default=10_000_000)
    parser.add_argument("--records", type=int, default=1)
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    logging.getLogger("bigeval").setLevel(logging.ERROR)
    for name in np.atleast_1d(arguments.cases):
        cases[name](arguments)


if __name__ == "__main__":
    main()
