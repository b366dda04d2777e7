"""A model like a national beef one, from a cold start and from the results of a month before.

python benchmarks/beef.py [--animals 2000000] [--genotyped 0] [--memory 4GB]

Five traits with missing records, the first of them maternal; 300 fixed parent groups, by year and region; and four
fixed classes: herd-year, the weighing session, which crosses the herds of a region, the dam's age, and sex.
"""

import argparse
import shutil

import numpy as np
import pandas as pd
from common import describe_run, edited_job, measured_run, population

REGIONS, RECORDS_A_SESSION, DAM_AGES = 20, 90, 12
TRAITS = [f"y{trait}" for trait in range(1, 6)]


def beef_jobs(animals, genotyped=0):
    """Return last month's job, and this month's."""
    genotypes = {"genotyped": genotyped, "markers": 5000} if genotyped else {}
    simulated = population(animals, traits=len(TRAITS), missing=0.3, maternal=True, groups=True, **genotypes)
    folder, rng = simulated.parent, np.random.default_rng(1)
    if not (folder / "now-pedigree.parquet").exists():
        pedigree, records = (
            pd.read_csv(folder / f"{name}.csv", dtype={"dam": str}) for name in ("pedigree", "records")
        )
        pedigree["region"] = region = pd.factorize(records["herd"])[0] % REGIONS
        place = region * 100 + records["year"] % 100
        sessions = max(1, round(animals / place.nunique() / RECORDS_A_SESSION))
        records["session"] = place * sessions + rng.integers(sessions, size=animals)
        records["dam_age"] = rng.integers(DAM_AGES, size=animals)
        for name in ("session", "dam_age"):
            records[TRAITS] += rng.normal(0, 3, (records[name].max() + 1, len(TRAITS)))[records[name]]
        is_old = (records["year"] < records["year"].max()) | (rng.random(animals) > 1 / 12)
        for month, rows in (("before", is_old), ("now", slice(None))):
            records[rows].to_parquet(folder / f"{month}-records.parquet")
            pedigree[rows].to_parquet(folder / f"{month}-pedigree.parquet")

    def job(month):
        def edit(text):
            text = text.replace("+ sex", "+ session + dam_age + sex").replace(
                '["birth_year"]', '["birth_year", "region"]'
            )
            for name in ("records", "pedigree"):
                text = text.replace(f"{name}.csv", f"{month}-{name}.parquet")
            return text + '[genomic]\nmethod = "markers"\n' * bool(genotyped)

        return edited_job(simulated, month, edit)

    return job("before"), job("now")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--animals", type=int, default=2_000_000)
    parser.add_argument("--genotyped", type=int, default=0)
    parser.add_argument("--memory", default="4GB")
    arguments = parser.parse_args()
    (before, now), runs = beef_jobs(arguments.animals, arguments.genotyped), {}
    warm = edited_job(now, "warm", lambda text: text + '[solver]\nstart_from = "last-month"\n')
    for name, job in (("Last month", before), ("Cold", now), ("Warm", warm)):
        runs[name] = summary, *_ = measured_run(job, "--memory", arguments.memory)
        print(f"{name}: {describe_run(*runs[name])}")
        print(f"  set-up over solve {summary['seconds']['setup'] / summary['seconds']['solve']:.2f}", flush=True)
        if job is before:
            shutil.rmtree(job.with_name("last-month"), ignore_errors=True)
            job.with_name("results").rename(job.with_name("last-month"))
    (cold, cold_seconds, _), (warm, warm_seconds, _) = runs["Cold"], runs["Warm"]
    print(
        f"Warm over cold: rounds {warm['iterations'] / cold['iterations']:.2f}, time {warm_seconds / cold_seconds:.2f}"
    )


if __name__ == "__main__":
    main()
