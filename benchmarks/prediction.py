"""`bigeval predict` against the next run, which has the same young animals' genotypes and no new record.

python benchmarks/prediction.py [--animals 30000] [--markers 5000]

The last cohort has no records. Of the earlier ones, the job has the genotypes of all parents, of the sires and a
fifth of the others, or of a fifth of all at random.
"""

import argparse
import subprocess
import sys

import numpy as np
import pandas as pd
from common import edited_job, population

import bigeval
from bigeval.data.genotypes.packing import pack, packed_width, recoded, unpack
from bigeval.data.genotypes.plink import write_plink

CALVES, BASE = 500, 2020


def write_some(folder, name, ids, chosen):
    calls = np.fromfile(folder / "genotypes.bed", np.uint8, offset=3).reshape(-1, packed_width(len(ids)))
    codes = unpack(recoded(calls, [2, 3, 1, 0]), len(ids))[:, chosen]
    write_plink(folder / f"{name}.bed", ids[chosen].tolist(), np.ones(len(calls), int), [pack(codes)])


def evaluate(job, name):
    def edit(text):
        text = text.replace("genotypes.bed", f"{name}.bed").replace("records.csv", "early.csv")
        return (
            f'{text}[genomic]\nmethod = "markers"\n[reliability]\nsamples = 16\n[base]\nwhere = {{ year = {BASE} }}\n'
        )

    return bigeval.run(edited_job(job, name, edit), out=job.with_name(name)).animals.to_pandas()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--animals", type=int, default=30_000)
    parser.add_argument("--markers", type=int, default=5000)
    arguments = parser.parse_args()
    job = population(arguments.animals, genotyped=arguments.animals * 2 // 3, markers=arguments.markers, groups=True)
    folder, rng = job.parent, np.random.default_rng(0)
    pedigree, records = (pd.read_csv(folder / f"{name}.csv") for name in ("pedigree", "records"))
    is_young = records["year"] == records["year"].max()
    records[~is_young].to_csv(folder / "early.csv", index=False)
    ids = pd.Series(np.loadtxt(folder / "genotypes.fam", str, usecols=1))
    young, some = ids.isin(records["id"][is_young]).to_numpy(), rng.random(len(ids)) < 0.2
    sires, dams = (ids.isin(pedigree[role]).to_numpy() for role in ("sire", "dam"))
    calves = young & (rng.random(len(ids)) < CALVES / young.sum())
    write_some(folder, "calves", ids, calves)
    for name, old in {"All parents": sires | dams | some, "Sires": sires | some, "A fifth": some}.items():
        write_some(folder, "before", ids, old & ~young)
        write_some(folder, "next", ids, old & ~young | calves)
        evaluate(job, "before")
        command = ["predict", folder / "before", folder / "calves.bed", "--out", folder / "calves.parquet"]
        subprocess.run([sys.executable, "-m", "bigeval", *command], check=True, capture_output=True)
        both = pd.read_parquet(folder / "calves.parquet").merge(
            evaluate(job, "next"), on="animal", suffixes=("", "_next")
        )
        for column in ("ebv", "marker_value"):
            print(
                f"{name}, {column}: correlation {np.corrcoef(both[column], both['ebv_next'])[0, 1]:.4f}, "
                f"slope {np.polyfit(both[column], both['ebv_next'], 1)[0]:.3f}, "
                f"mean {(both[column] - both['ebv_next']).mean() / 30**0.5:+.3f} genetic SD"
            )
        miss = both["reliability"] - both["reliability_next"]
        print(
            f"  reliability {both['reliability'].mean():.3f}, off by {miss.mean():+.3f} ± {miss.std():.3f}", flush=True
        )


if __name__ == "__main__":
    main()
