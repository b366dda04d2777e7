"""REML from default starting values, beside the published fits of the reference data.

python benchmarks/reml_published.py [--data ../shared/data] [NAME ...]

A fit passes if every estimate is within 0.02 standard errors of the published one, every standard error within
1%, and -2logL within the digits printed. The tests run the quick fits from this list.
"""

import argparse
import json
import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import bigeval

MASUDA = ["id", "sire", "dam", "weight", "mu", "farm", "sex", "year", "y1", "y2", "y3", "y4"]


@dataclass
class Case:
    job: dict
    estimates: dict = field(default_factory=dict)  # matrix -> values
    errors: dict = field(default_factory=dict)
    ratios: dict = field(default_factory=dict)  # (kind, matrix, n-th of these) -> (estimate, se)
    log_l: float | None = None
    has_constant: bool = False
    digits: float = 0.0006  # of log L
    may_be_higher: bool = False


def analyses(folder):
    return {each["name"]: each for each in json.loads((folder / "expected.json").read_text())["analyses"]}


def job(records, traits, pedigree=None, reml=None, **sections):
    data = {"records": str(records)} | ({"pedigree": str(pedigree)} if pedigree else {})
    return {"data": data, "traits": traits, "reml": reml or {}} | sections


def from_components(components, **names):
    """Published lists give the lower triangle of each matrix by rows."""
    found = {}, {}
    for key, pair in components.items():
        for table, value in zip(found, pair, strict=True):
            table.setdefault(names.get(key.split()[0], key.split()[0]), []).append(value)
    return [{name: symmetric(values) for name, values in table.items()} for table in found]


def symmetric(lower):
    return lower[0] if len(lower) == 1 else [[lower[0], lower[1]], [lower[1], lower[2]]]


def masuda(folder):
    published, model = analyses(folder), "farm + sex + year + animal(id)"

    def fit(file, traits, more=(), **sections):
        formats = {"records": {"columns": [*MASUDA, *more]}, "pedigree": {"columns": MASUDA[:3]}}
        made = job(folder / file, traits, folder / "simped.txt", format=formats, **sections)
        made["data"]["missing"] = [] if more else ["0"]
        return made | {"pedigree": {"inbreeding": False}}

    one, weights, more = published["aireml1"], {"y1": "weight"}, ["x", "class", "c1", "c2", "c3"]
    yield (
        "aireml1",
        Case(
            fit("simdata.txt.gz", {"y1": model}, weights=weights),
            {name: one[name] for name in one["se"]},
            one["se"],
            {("heritability", "genetic", 0): (one["h2"], one["h2_sampling_sd"])},
            -(one["minus2logL"] + 4.4999) / 2,  # AIREMLF90's constant differs
            has_constant=True,
        ),
    )
    two = published["aireml2"]
    yield (
        "aireml2",
        Case(
            fit("simdata2a.txt.gz", {"y1": model}, more, weights=weights, residual={"log_linear": ["x"]}),
            {"genetic": two["genetic"], "residual": math.exp(two["b"][0]), "residual_slopes": two["b"][1]},
            {"genetic": two["se_genetic"]},
        ),
    )
    two = published["aireml2a"]
    yield (
        "aireml2a",
        Case(
            fit("simdata2a.txt.gz", {"y1": model}, more, weights=weights, residual={"classes": "class"}),
            {"genetic": two["genetic"]} | {f"residual[{n}]": math.exp(b) for n, b in enumerate(two["log_residual"], 1)},
            {"genetic": two["se_genetic"]},
        ),
    )
    four = published["four_trait_repeatability"]
    yield (
        "four_traits",
        Case(
            fit("simdata_rep.txt.gz", dict.fromkeys(MASUDA[-4:], f'{model} + iid(id, name="permanent")')),
            {name: four[name] for name in ("genetic", "permanent", "residual")},
        ),
    )


def gryphon(folder):
    both, random = ("birth_weight", "tarsus_length"), "animal(id) + iid(cohort) + iid(mother)"
    repeated = 'age + animal(id) + iid(id, name="permanent")'
    models = {
        "model1": {both[0]: "animal(id)"},
        "model2": {both[0]: "sex + animal(id)"},
        "model3": {both[0]: "sex + animal(id) + iid(cohort)"},
        "model4": {both[0]: f"sex + {random}"},
        "modela": dict.fromkeys(both, "animal(id)"),
        "modelb": dict.fromkeys(both, f"sex + {random}"),
        "modelc": dict.fromkeys(both, f"sex + {random}"),
        "modelv": {"lay_date": 'iid(id, name="individual")'},
        "modelw": {"lay_date": 'age + iid(id, name="individual")'},
        "modelx": {"lay_date": "age + animal(id)"},
        "modely": {"lay_date": repeated},
        "modelz": {"lay_date": f"{repeated} + iid(year) + iid(cohort)"},
    }
    ratios = {
        "h2": ("heritability", "genetic", 0),
        "repeatability": ("repeatability", "phenotypic", 0),
        "genetic_correlation": ("correlation", "genetic", 0),
    }
    for name, fit in analyses(folder).items():
        pedigree = folder / "pedigree.csv" if "animal(" in str(models[name]) else None
        reml = {"diagonal": ["mother"]} if name == "modelc" else {}
        components = {} if name == "modelc" else fit["components"]
        yield (
            name,
            Case(
                job(folder / fit["data"], models[name], pedigree, reml),
                *from_components(components, animal="genetic"),
                {key: fit[given] for given, key in ratios.items() if given in fit},
                fit["logL"],
                digits=0.6 * 10.0 ** -len(str(fit["logL"]).split(".")[1]),
            ),
        )


def classics(data):
    columns = {"animal": "Id", "sire": "SId", "dam": "DId"}
    for name, file, traits in (
        ("dfreml-example", "records.csv", {"Weight": "Gen + animal(Id)"}),
        ("harvey-steers", "steers.csv", {"Adg": "Line + Agedam + cov(Age) + cov(Weight) + animal(Id)"}),
    ):
        fit, path = analyses(data / name)["reml"], data / name / file
        yield name, Case(job(path, traits, path) | {"pedigree": columns}, {k: fit[k] for k in ("genetic", "residual")})
    fit = analyses(data / "harville-lambs")["reml"]
    lambs = job(data / "harville-lambs" / "lambs.csv", {"weight": "line + damage + iid(sire)"})
    yield "harville-lambs", Case(lambs, {name: fit[name] for name in ("sire", "residual")})
    trees = data / "eucalyptus-globulus" / "trees.csv"
    terms = ["iid(gg)", "animal(self)", "iid(bl)"]
    for count, (name, fit) in enumerate(analyses(trees.parent).items(), start=1):
        made = job(trees, {"phe_X": " + ".join(terms[:count])}, trees if count > 1 else None)
        made |= {"pedigree": {"animal": "self", "sire": "dad", "dam": "mum"}} if count > 1 else {}
        yield (
            f"eucalyptus_{name}",
            Case(made, *from_components(fit["components"], animal="genetic"), {}, fit["logL"], True, 0.5),
        )


def methane(folder):
    published, pedigree, names = analyses(folder), folder / "pedigree.csv", ("genetic", "permanent", "residual")
    fit, model = (
        published["bivariate_repeatability"],
        'hys + lact_week + parity:cov(acc) + animal(id) + iid(id, name="permanent")',
    )
    yield (
        "methane_bivariate",
        Case(
            job(folder / f"{fit['data']}.gz", dict.fromkeys(("avgCH4", "speaks"), model), pedigree),
            {name: fit[name] for name in names},
            {name: symmetric(fit["se_11_21_22"][name]) for name in names},
            {("heritability", "genetic", n): fit["h2"][n] for n in (0, 1)}
            | {("correlation", "genetic", 0): fit["genetic_correlation"]},
            fit["parameters"] - fit["AIC"] / 2,
            digits=0.006,
        ),
    )
    fit, curve = published["random_regression"], "legendre(lact_week, 1, 0, 40)"
    fixed = f"hys + lact_week + parity:{curve} + parity:legendre(acc, 2)"
    model = f'{fixed} + animal(id):{curve} + iid(id, name="permanent"):{curve}'
    # The published fit stopped short of the boundary. Its likelihood must be reproduced, and then beaten.
    made, log_l = job(folder / f"{fit['data']}.gz", {"avgCH4": model}, pedigree), fit["parameters"] - fit["AIC"] / 2
    held = made | {"reml": {"hold": {name: fit[name] for name in names}}}
    yield "methane_regression_held", Case(held, log_l=log_l, digits=0.006)
    yield "methane_regression", Case(made, log_l=log_l, digits=0.006, may_be_higher=True)


def cases(data):
    return dict(
        [
            *masuda(data / "masuda-simulated"),
            *gryphon(data / "gryphon"),
            *classics(data),
            *methane(data / "dairy-methane"),
        ]
    )


def gaps(case, summary):
    """Return the largest gap of each kind, as a share of what is allowed."""
    reml, found = summary["reml"], {"estimates": [0.0], "errors": [0.0], "log L": [0.0]}
    errors = {name: np.array(matrix, float) for name, matrix in summary["variance_se"].items()}
    for name, published in case.estimates.items():
        # On a boundary there is no standard error, and the variance must be as good as zero.
        allowed = np.where(np.isnan(errors[name]), 1e-4, 0.02 * errors[name])
        found["estimates"].append((abs(np.subtract(summary["variances"][name], published)) / allowed).max())
    for name, published in case.errors.items():
        gap = np.inf if published is None else abs(errors[name] / published - 1).max()
        found["errors"].append(0.0 if published is None and np.isnan(errors[name]).all() else gap / 0.01)
    for (kind, matrix, nth), (estimate, error) in case.ratios.items():
        ours = [each for each in reml["ratios"] if (each["kind"], each["matrix"]) == (kind, matrix)][nth]
        found["estimates"].append(abs(ours["estimate"] - estimate) / (0.02 * error))
        found["errors"].append(abs(ours["se"] / error - 1) / 0.01)
    if case.log_l is not None:
        constant = 0 if case.has_constant else reml["degrees_of_freedom"] * math.log(2 * math.pi)
        shortfall = case.log_l - (constant - summary["minus_2_log_l"]) / 2
        found["log L"].append((shortfall if case.may_be_higher else abs(shortfall)) / case.digits)
    return {kind: float(np.max(values)) for kind, values in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    print("Largest gaps as shares of what is allowed.")
    for name, case in cases(options.data).items():
        if not options.names or any(re.search(pattern, name) for pattern in options.names):
            summary = bigeval.run(case.job).summary
            found = gaps(case, summary)
            verdict = "ok" if summary["converged"] and max(found.values()) <= 1 else "DIFFERS"
            shown = "  ".join(f"{kind} {gap:.2f}" for kind, gap in found.items())
            print(f"{name:26} {summary['reml']['rounds']:3} rounds  {shown}  {verdict}", flush=True)
            if verdict != "ok" or case.may_be_higher:
                print(f"  ours: {summary['variances']}, -2logL {summary['minus_2_log_l']}")
                print(f"  published: {case.estimates or case.log_l}")


if __name__ == "__main__":
    main()
