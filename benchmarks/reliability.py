"""Reliabilities: their errors beside exact values, and their cost in solves of the first release.

accuracy: `approximate`, and `calibrated` by 32 samples, for each kind of model.
sampling: plain `monte-carlo` with 100 samples, and its bias over several seeds.
large: the real and the stated errors of 2 million animals, on some of them solved exactly.
national: 10 million animals, under a budget that holds two tasks of 4 lanes.
single_step: 1 million animals, with 50,000 genotyped for 50,000 markers.
"""

import argparse
import logging
import tomllib

import numpy as np
import pandas as pd
from common import edited_job, first_release, measured_run, population
from scipy.stats import sem

import bigeval

SEEDS = 8
MERIT = {"merits": {"merit": {"weights": {"y1": 1.0, "y2": -0.7, "y3": 0.5}}}}
YIELD = {"merits": {"305 days": {"weights": {"y1": {"from": 5, "to": 305}}}}}
MODELS = {
    "h2 0.3": (60_000, {}, {}),
    "h2 0.1, 15 a herd and year": (60_000, {"heritability": 0.1, "herds": 267}, {}),
    "nearly closed herds": (30_000, {"sire_sharing": 0.05}, {}),
    "fixed groups": (30_000, {"groups": True}, {}),
    "three traits": (20_000, {"traits": 3, "missing": 0.3}, MERIT),
    "maternal": (20_000, {"maternal": True}, {}),
    "test days": (20_000, {"test_days": 8}, YIELD),
    "single-step": (20_000, {"genotyped": 2000}, {}),
}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


class Evaluation:
    def __init__(self, animals, flags, sections):
        path = population(animals, **flags)
        self.job, self.store = tomllib.loads(path.read_text()) | sections, path.parent / "store"
        self.job["data"] = {
            role: str(path.parent / name) for role, name in self.job["data"].items() if role != "missing"
        }
        self.pedigree = pd.read_csv(self.job["data"]["pedigree"], dtype=str)

    def run(self, **keys):
        """Return reliability and mc_se, by column and animal. Under fixed groups they are those within."""
        results = bigeval.run(self.job | {"reliability": keys}, store=self.store)
        table = results.animals.to_pandas()
        table["name"] = table["term"] + " " + table["trait"] + " " + table["coefficient"].astype(str)
        table = pd.concat([table, results.table("merits").to_pandas()]) if "merits" in self.job else table
        table["reliability"] = table.get("reliability_within", table["reliability"])
        return table.set_index(["name", "animal"])[["reliability", "mc_se"]].sort_index().dropna(how="all")

    def kinds(self, animals):
        sires, dams = (animals.isin(self.pedigree[role]) for role in ("sire", "dam"))
        return {"all": sires | True, "sires": sires, "dams": dams, "others": ~sires & ~dams}

    def describe(self, found, exact, label):
        for name in exact.index.unique("name"):
            own = found.loc[name].loc[exact.loc[name].index]
            errors, parts = own["reliability"] - exact.loc[name]["reliability"], []
            for kind, chosen in self.kinds(errors.index).items():
                stated = f" ({rms(own['mc_se'][chosen]):.4f})" if own["mc_se"].notna().all() else ""
                parts.append(f"{kind} {rms(errors[chosen]):.4f}{stated} {errors[chosen].mean():+.4f}")
            print(f"  {label:12}{name:15}{', '.join(parts)}", flush=True)


def accuracy(scale):
    print("Root mean square error (the stated one) and mean error")
    for model, (animals, flags, sections) in MODELS.items():
        print(model)
        evaluation = Evaluation(round(animals * scale), flags, sections)
        exact = evaluation.run(method="exact")
        evaluation.describe(evaluation.run(method="approximate"), exact, "approximate")
        evaluation.describe(evaluation.run(method="calibrated", samples=32), exact, "calibrated")


def large(scale):
    evaluation = Evaluation(round(2e6 * scale), {}, {})
    some = [evaluation.pedigree[role].drop_duplicates().sample(128, random_state=0) for role in ("sire", "dam")]
    listed = [*pd.concat([*some, evaluation.pedigree.iloc[:, 0].sample(256, random_state=0)])]
    exact = evaluation.run(samples=0, animals=[animal for animal in listed if animal != "0"])
    evaluation.describe(evaluation.run(method="approximate"), exact, "approximate")
    for seed in range(3):
        evaluation.describe(evaluation.run(method="calibrated", samples=32, seed=seed), exact, "calibrated")


def sampling(scale):
    print(f"Biases are means over {SEEDS} seeds, with their standard errors.")
    for model in ("h2 0.3", "nearly closed herds", "fixed groups", "maternal"):
        evaluation = Evaluation(round(20_000 * scale), *MODELS[model][1:])
        exact = evaluation.run(method="exact")["reliability"]
        runs = [evaluation.run(method="monte-carlo", samples=100, seed=seed) for seed in range(SEEDS)]
        errors, kinds = (
            np.array([run["reliability"] - exact for run in runs]),
            evaluation.kinds(exact.index.droplevel()),
        )
        biases = [
            f"{kind} {errors[:, at].mean():+.4f} ({sem(errors[:, at].mean(axis=1)):.4f})" for kind, at in kinds.items()
        ]
        print(
            f"{model}: error {rms(errors):.4f}, stated {rms([run['mc_se'] for run in runs]):.4f}; {', '.join(biases)}"
        )


def cost(animals, bytes_an_animal, **flags):
    job = population(round(animals), **flags)
    theirs = measured_run(job, **first_release())[0]["seconds"]
    unit, plain = theirs.get("setup", 0.0) + theirs["solve"], measured_run(job)[2]
    print(f"A solve of the first release takes {unit:.1f} s. Breeding values alone take {plain / 1e9:.2f} GB.")
    for keys in ('method = "approximate"', 'method = "calibrated"\nsamples = 32'):
        asking = edited_job(job, "reliability", lambda text, keys=keys: f"{text}\n[reliability]\n{keys}")
        summary, _, peak = measured_run(asking, "--memory", f"{(plain + bytes_an_animal * animals) / 1e6:.0f}MB")
        taken, more = summary["seconds"]["reliability"], (peak - plain) / animals
        print(f"{summary['reliability']}: {taken:.1f} s, {taken / unit:.1f} solves, {more:.0f} bytes an animal more")


CASES = {
    "accuracy": accuracy,
    "sampling": sampling,
    "large": large,
    "national": lambda scale: cost(1e7 * scale, 350 if scale >= 1 else 500),
    "single_step": lambda scale: cost(1e6 * scale, 6000 / scale, genotyped=round(5e4 * scale), markers=50_000),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--scale", type=float, default=1.0, help="share of the full size")
    arguments = parser.parse_args()
    logging.getLogger("bigeval").setLevel(logging.ERROR)
    CASES[arguments.case](arguments.scale)
