"""Whatever changes between two runs, the second gives in a used folder what it gives in a fresh one.

The used folder has all that a run can leave: imports, results, reliability samples and every checkpoint.
"""

import contextlib
import copy
import functools
import shutil
import typing
import warnings

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel

import bigeval
from bigeval.inference.checkpoint import Checkpoint
from bigeval.job.schema import Settings
from tests.clusters import RealCluster
from tests.genotype_writers import vcf
from tests.scenarios import ANIMAL, make_scenario

SAMPLED = {"method": "monte-carlo", "samples": 10}
PLAIN = {
    "data": {"records": "records.csv", "pedigree": "pedigree.csv"},
    "traits": {"y": "herd + sex + animal(id)"},
    "variances": {"genetic": 1.0, "residual": 1.5},
    "solver": {"method": "iterative"},
    "reliability": SAMPLED,
    "connectedness": {"group": "herd", "confirm": 0} | SAMPLED,
}
TWO = {
    "traits.z": "herd + animal(id)",
    "variances": {"genetic": [[1, 0.2], [0.2, 1]], "residual": [[2, 0.3], [0.3, 2]]},
}
ALONE = {"reliability": None, "connectedness": None}
REML = ALONE | {"reml": {"method": "exact"}}
PENALIZED = REML | TWO | {"reml.penalty": "log", "reml.psi": 3.0}
GENOMIC = {"data.genotypes": "markers.csv", "genomic": {"method": "dense"}}
INDEX = ALONE | {"index": {"steps": 6, "lambda_ratio": 0.05}}
# Each is a list of edits of PLAIN.
JOBS = {
    "plain": {},
    "two": TWO,
    "exact": {"reliability": {"samples": 0, "animals": ["A9", "A20"]}, "connectedness": {"group": "herd"}},
    "chosen": {"reliability": {"method": "monte-carlo"}, "connectedness": {"group": "litter"}, "solver": {}},
    "window": {"reliability": None, "connectedness": {"group": "herd", "by": "day", "date_order": "dmy", "recent": 2}},
    "merits": TWO | {"merits.m.weights": {"y": 1, "z": 1}, "reliability.method": "calibrated", "connectedness": None},
    "slopes": {"residual.log_linear": ["age"], "variances.residual_slopes": [[0.2]]},
    "target": {"reliability": {"method": "monte-carlo", "target_se": 0.03}},
    "groups": {"pedigree.group_by": ["born"], "traits.y": "herd + animal(id) + maternal(dam)"}
    | {"variances.genetic": [[1, 0], [0, 0.5]]},
    "random groups": {"pedigree": {"group_by": ["born"], "group_type": "random"}},
    "metafounders": {"pedigree": {"group_by": ["born"], "group_type": "metafounder", "gamma": "gamma.csv"}},
    "estimated": GENOMIC | ALONE | {"pedigree": {"group_by": ["born"], "group_type": "metafounder", "gamma":
    "estimate"}}, "genomic": GENOMIC,
    "weighted": GENOMIC | {"genomic.marker_weights": "weights.csv"},
    "tests": GENOMIC | ALONE | {"association": {"samples": 10, "exact_markers": 2}},
    "chosen tests": GENOMIC | ALONE | {"association": {}},
    "mapped": GENOMIC | ALONE | {"genomic.map": "weights.csv", "association": {}},
    "checked markers": GENOMIC | {"genomic.map": "weights.csv", "genomic.max_hwe_deviation": 0.1},
    "untuned": GENOMIC | {"genomic.tune": False},
    "functions": REML | {"reml.functions": {"twice": "2 * genetic[1,1]"}},
    "centred": GENOMIC | {"genomic.frequencies": "weights.csv", "genomic.tune": False},
    "given": GENOMIC | {"genomic.inverse": "inverse.csv"},
    "conflicts": GENOMIC | {"genomic.conflicts": "drop"},
    "vcf": GENOMIC | {"data.genotypes": "chip.vcf"},
    "markers": GENOMIC | {"genomic.method": "markers"},
    "matrix": {"data.pedigree": None, "relationships": {"genetic": {"file": "matrix.csv"}}},
    "inverse": {"data.pedigree": None, "relationships": {"genetic": {"file": "matrix.csv", "inverse": True}}},
    "from": {"variances": {"from": "earlier"}},
    "reml": REML,
    "reml two": REML | TWO,
    "reml sampled": ALONE | {"reml": {"method": "monte-carlo", "samples": 10}},
    "penalized": PENALIZED,
    "mild": PENALIZED | {"reml.psi": "mild"},
    "folds": PENALIZED | {"reml.psi": "cv", "reml.folds": 2}
    | {"traits.y": "litter + animal(id)", "traits.z": "litter + animal(id)"},
    "index": INDEX,
    "index two": INDEX | TWO,
    "partitions": INDEX | {"index.partitions": 2},
    "years": ALONE | {"trends": {"by": "day", "date_order": "dmy"}}
    | {"base": {"where": {"day": ["2001"]}, "date_order": "dmy"}}
    | {"validation": {"by": "day", "after": "2001-06-30", "date_order": "dmy"}},
    "merged": {"traits.y": "litter:born + animal(id)"}
    | {"merge": {"term": "litter:born", "along": "born", "min_records": 6}},
    "merged by day": {"traits.y": "litter:born + animal(id)"}
    | {"merge": {"term": "litter:born", "along": "day", "within": "litter", "min_records": 8, "date_order": "dmy"}},
    "adjusted": {"residual.adjust_by": "herd", "traits.y": {"model": "herd + animal(id)", "column": "uneven"}},
    "external": {"external.file": "proofs.csv"},
    "scored": {"traits.y": {"model": "herd + animal(id)", "column": "score", "categories": [0, 1, 2]}}
    | {"variances.residual": None},
    "checked": ALONE | {"diagnostics": {"means": ["sex"]}},
    "split": REML | {"variances": {}, "traits.y": {"model": "herd + animal(id)", "split_by": "sex"}},
    "deviations": ALONE | {"deviations": {}},
    "curves": ALONE | {"traits.y": "animal(id):legendre(dim, 1, 5, 305)", "variances.genetic": [[1, 0], [0, 1]]},
    "changes": {"changes": {"earlier": "earlier2", "born": "born"}},
    "trend tests": ALONE | GENOMIC | {"validation": {"by": "day", "after": 2001, "date_order": "dmy", "tests": True}}
    | {"validation.limits": {"progeny": 1, "edc": 0.1}},
}  # fmt: skip
LAYOUTS = {"encoding": "utf-16", "delimiter": ";", "decimal": ",", "header": False, "skip": 2, "sheet": "other"}
LAYOUTS |= {"columns": ["a", "b"]}
FILES = {
    "records": "plain",
    "pedigree": "plain",
    "genotypes": "genomic",
    "relationships": "matrix",
    "external": "external",
}
# By the job that is run first: each key, and its value in the second run.
CHANGES = {
    "plain": {
        "data.records": "records2.csv", "data.pedigree": "pedigree2.csv", "data.genotypes": "markers.csv",
        "data.missing": ["h1"], "data.id_columns": ["sex"], "traits.y": "herd + animal(id)",
        "weights": {"y": "weight"}, "variances": {"genetic": 2.0, "residual": 1.5}, "reference": {"sex": "s0"},
        "pedigree.animal": "sire", "pedigree.sire": "foster", "pedigree.dam": "foster", "pedigree.kind": "sire-mgs",
        "pedigree.inbreeding": False, "pedigree.mendelian_variance": "share", "pedigree.selfing": True,
        "pedigree.repair": True, "pedigree.groups": ["G1"], "pedigree.group_prefix": "G", "pedigree.group_by": ["born"],
        "residual.classes": "sex",
        "solver.method": "direct", "solver.tolerance": 0.01, "solver.max_iterations": 3, "solver.start_from": "earlier",
        "compute.memory": "3GB", "compute.threads": 2, "compute.store": "other-store", "compute.partition": False,
        "reliability.samples": 20, "reliability.seed": 2,
        "reliability.animals": ["A9"], "reliability.covariance": ["sex"],
        "connectedness.group": "year", "connectedness.threshold": 0.9, "connectedness.reference": ["h0", "h1"],
        "connectedness.by": "born", "connectedness.max_bias_share": 0.1, "connectedness.max_se": 0.01,
        "connectedness.pages": True, "connectedness.compare": ["herd"],
        "connectedness.links": 1, "connectedness.earlier": "earlier",
        "connectedness.samples": 20, "connectedness.seed": 2, "connectedness.confirm": 3,
    },
    "two": {
        "traits.y.model": "sex + animal(id)", "traits.y.column": "z", "traits.y.where": {"sex": ["s0"]},
        "connectedness.traits": ["z"],
    },
    "chosen": {"reliability.method": "exact", "connectedness.method": "monte-carlo"},
    "exact": {"reliability.animals": ["A10", "A20"], "connectedness.group": "year", "pedigree.inbreeding": False},
    "window": {"connectedness.recent": 1, "connectedness.date_order": "ymd", "connectedness.method": "probing"},
    "merits": {"merits.m.weights": {"y": 1, "z": -2}, "merits.m.mean": 100, "merits.m.sd": 10}
    | {"reliability.method": "monte-carlo", "base.weights": {"z": 1}},
    "target": {"reliability.target_se": 0.1, "reliability.samples": 15},
    "groups": {
        "pedigree.group_by_parent": True, "pedigree.group_type": "random", "pedigree.groups_in_records": False,
        "reference": {"groups": "2001"}, "connectedness.terms": ["maternal"],
    },
    "slopes": {"residual.log_linear": ["weight"]},
    "random groups": {"pedigree.group_variance": 4.0},
    "genomic": {
        "data.genotypes": "markers2.csv", "genomic.scale": "standardized", "genomic.blend": 0.3, "genomic.weight": 0.5,
        "genomic.tune": False, "genomic.tau": 1.3, "genomic.omega": 0.7, "genomic.method": "markers",
        "genomic.coding": "-1/0/1", "genomic.dosage_tolerance": 0.5, "genomic.missing": ["1.3"],
        "genomic.cross_reference": "xref", "genomic.min_maf": 0.3, "genomic.min_marker_call_rate": 1,
        "genomic.min_animal_call_rate": 1, "genomic.conflicts": "drop", "genomic.duplicates": "drop",
        "genomic.ploidy": 4, "genomic.id_column": "m1", "genomic.markers_in_rows": True,
    },
    "metafounders": {"pedigree.gamma": "gamma2.csv", "pedigree.unrelated_base": True, "reference": {"groups": "2002"}},
    "estimated": {"genomic.min_maf": 0.3, "genomic.marker_weights": "weights.csv"},
    "weighted": {
        "genomic.marker_weights": "weights2.csv", "genomic.tune_first": True, "genomic.rescale_weights": False,
        "genomic.blend_identity": 0.2, "genomic.frequencies": "half", "genomic.missing_calls": "rescale",
        "genomic.inverse": "inverse.csv", "genomic.max_hwe_deviation": 0.1, "genomic.max_marker_conflict_rate": 0.01,
    },
    "centred": {"genomic.frequencies": "weights2.csv"},
    "untuned": {"genomic.blend_constant": 0.5},
    "mapped": {
        "genomic.map": "weights2.csv", "genomic.exclude_chromosomes": ["2"], "association.moving": True,
        "association.window_length": 0.3,
    },
    "checked markers": {"genomic.sex_chromosomes": ["2"]},
    "tests": {
        "association.samples": 20, "association.seed": 2, "association.exact_markers": 3, "association.window": 7,
        "association.map": "weights.csv",
    },
    "chosen tests": {"association.method": "monte-carlo"},
    "vcf": {"genomic.vcf_field": "DS"},
    "conflicts": {"genomic.max_conflict_rate": 1},
    "markers": {"genomic.blend": 0.3, "genomic.min_maf": 0.3},
    "matrix": {"relationships.genetic.file": "matrix2.csv", "relationships.genetic.inverse": True},
    "reml": {
        "reml.method": "monte-carlo", "reml.tolerance": 0.5, "reml.max_rounds": 1, "reml.em_rounds": 3,
        "reml.hold": {"residual": 2.0}, "reml.functions": {"twice": "2 * genetic[1,1]"}, "reml.where": {"sex": ["s0"]},
        "variances": {"genetic": 9.0, "residual": 1.0},
    },
    "functions": {"reml.function_samples": 500},
    "reml two": {"reml.diagonal": ["genetic"], "reml.structure": {"genetic": "rr1"}},
    "split": {"traits.y.split_by": "born"},
    "checked": {"diagnostics.means": ["herd"], "diagnostics.wald": True, "diagnostics.residuals": True},
    "reml sampled": {"reml.samples": 20, "reml.seed": 3},
    "penalized": {"reml.penalty": "original", "reml.psi": 30.0, "reml.target": "harmonic", "reml.exponent": 3.0},
    "mild": {"reml.mild_limit": 0.01},
    "folds": {"reml.folds": 3, "reml.splits": 2},
    "index": {
        "index.lambda": 0.1, "index.alpha": 0.5, "index.method": "lars", "index.candidates": ["A1", "A2"],
        "index.steps": 4, "index.lambda_ratio": 0.2, "index.criterion": "mse", "index.folds": 4,
        "index.validation": 10, "index.repeats": 2, "index.partitions": 2, "index.seed": 2,
    },
    "index two": {"index.traits": ["z"]},
    "partitions": {"index.test_share": 0.4},
    "years": {
        "trends.by": "day2", "trends.born": "born", "trends.date_order": "ymd", "base.where": {"sex": ["s0"]},
        "base.pedigree_where": {"dam": ["A11", "A13", "A21", "A23"]}, "base.animals": ["A30", "A40"],
        "base.date_order": "ymd",
        "base.weights": {"y": 2.0}, "validation.by": "day2", "validation.after": "2001-03-01",
        "validation.date_order": "mdy",
    },
    "merged": {"merge.term": "litter", "merge.along": "litter", "merge.min_records": 9, "merge.within": "herd"},
    "merged by day": {"merge.date_order": "ymd"},
    "adjusted": {"residual.adjust_by": "sex"},
    "scored": {"traits.y.categories": [1, 0, 2], "traits.y.model": "litter:sex + animal(id)"},
    "external": {"external.file": "proofs2.csv", "external.includes_own": True},
    "deviations": {"deviations.herd": "herd", "deviations.term": "sire", "deviations.drp_for": "recorded"},
    "curves": {"curves.at": [100]},
    "changes": {
        "changes.earlier": "earlier", "changes.born": "foster", "changes.date_order": "dmy", "changes.limit": 0,
        "changes.top": 3,
    },
    "trend tests": {"validation.tests": ["II"], "validation.first": {"parity": "p0"}, "validation.born": "born"}
    | {f"validation.limits.{key}": 0.5 for key in ("trend_i", "trend_ii", "trend_iii", "slope_below", "slope_above")}
    | {"validation.limits.significance": 0.99, "validation.limits.progeny": 3, "validation.limits.edc": 2},
}  # fmt: skip
for role, first in FILES.items():
    CHANGES[first] |= {f"format.{role}.{key}": value for key, value in LAYOUTS.items()}
ON_A_CLUSTER = {"compute.workers", "compute.scheduler"}
WITHOUT_EFFECT = {
    "compute.memory",
    "compute.partition",
    "compute.threads",
    "compute.store",
    "pedigree.selfing",
    "pedigree.repair",
}
WITHOUT_EFFECT |= {"format.pedigree.decimal", "format.pedigree.skip", "solver.start_from", "data.id_columns"}
WITHOUT_EFFECT |= {"genomic.max_marker_conflict_rate"}  # of too few pairs
WITHOUT_EFFECT |= {"connectedness.pages", "changes.date_order"}
WITHOUT_EFFECT |= {f"validation.limits.{key}" for key in ("slope_below", "slope_above", "edc")}  # of too few sires
# Each input, the job that reads it, and the file that then takes its place.
INPUTS = [
    *(("records.csv", job, "records2.csv") for job in ("plain", "exact", "reml", "reml sampled", "index")),
    *(("pedigree.csv", job, "pedigree2.csv") for job in ("plain", "groups", "genomic", "reml")),
    *(("markers.csv", job, "markers2.csv") for job in ("genomic", "markers")),
    *(("matrix.csv", job, "matrix2.csv") for job in ("matrix", "inverse")),
    ("gamma.csv", "metafounders", "gamma2.csv"),
    ("weights.csv", "weighted", "weights2.csv"),
    *(("weights.csv", job, "weights2.csv") for job in ("mapped", "centred")),
    ("inverse.csv", "given", "inverse2.csv"),
    ("xref", "renamed", "xref2"),
    ("proofs.csv", "external", "proofs2.csv"),
    *(("records.csv", job, "records2.csv") for job in ("merged", "adjusted", "trend tests", "scored")),
    ("candidates", "listed", "candidates2"),
    ("earlier/summary.json", "from", "earlier2/summary.json"),
]
JOBS |= {"renamed": GENOMIC | {"genomic.cross_reference": "xref"}, "listed": INDEX | {"index.candidates": "candidates"}}


def edited(job, edits):
    job = copy.deepcopy(job)
    for path, value in copy.deepcopy(edits).items():
        *sections, key = path.split(".")
        table = job
        for section in sections:
            if isinstance(table.setdefault(section, {}), str):
                table[section] = {"model": table[section]}
            table = table[section]
        table[key] = value
        if value is None:
            del table[key]
    return job


def write_inputs(folder):
    scenario = make_scenario({"y": [ANIMAL], "z": [ANIMAL]}, 3, animals=80, records=220).with_genotypes(folder, 40, 120)
    rng, records = np.random.default_rng(0), pd.DataFrame(scenario.records)
    pedigree = pd.DataFrame(scenario.pedigree, columns=["id", "sire", "dam", "born"]).assign(foster="0", share=0.6)
    pedigree.loc[[0, 2, 4], "sire"] = "G1"
    records["id"] = records["id"].fillna("A9")
    records["born"] = records["id"].map(pedigree.set_index("id")["born"])
    records["day"] = [
        f"{day}/{rng.integers(1, 13)}/{year}"
        for day, year in zip(rng.integers(1, 13, 220), records["born"], strict=True)
    ]
    records["day2"] = records["day"].to_numpy()[::-1]
    records["uneven"] = records["z"] * np.where(records["herd"] == "h0", 3, 1)
    records["score"] = np.searchsorted([11, 12.5], records["y"].fillna(0))
    markers = pd.DataFrame(scenario.genotypes).T.add_prefix("m").rename_axis("id")
    markers.iloc[1, 0] = 1.3
    markers.iloc[2:12:2] = 2 - markers.iloc[2:12:2]  # conflicts with parents
    calls = vcf("GT:DS", ("0/0:0.2", "0/1:1", "1/1:2", "."))(folder, markers.round().to_numpy())
    calls.write_text(calls.read_text().replace("a_", "A"))
    for suffix in ("", "2"):
        records.to_csv(folder / f"records{suffix}.csv", index=False)
        pedigree.to_csv(folder / f"pedigree{suffix}.csv", index=False)
        markers.to_csv(folder / f"markers{suffix}.csv")
        root = rng.normal(size=(80, 200))
        matrix = pd.DataFrame(root @ root.T / 200, pedigree["id"], pedigree["id"])
        matrix.to_csv(folder / f"matrix{suffix}.csv")
        pd.DataFrame(np.eye(40) + 0.1 * len(suffix), markers.index, markers.index).to_csv(
            folder / f"inverse{suffix}.csv"
        )
        names = zip(rng.permutation(markers.index), markers.index, strict=True)
        (folder / f"xref{suffix}").write_text("".join(f"{new} {old}\n" for new, old in names))
        years, own = ["2000", "2001", "2002", "unknown"], np.random.default_rng(len(suffix))
        pd.DataFrame(0.3 + np.diag(own.uniform(0.1, 0.5, 4)), years, years).to_csv(folder / f"gamma{suffix}.csv")
        by_marker = {
            "marker": markers.columns,
            "weight": own.random(120),
            "chromosome": ["1"] * 100 + ["2"] * 20,
            "frequency": np.linspace(0.3, 0.6, 120) + len(suffix) / 10,
            "position": own.random(120),
        }
        pd.DataFrame(by_marker).to_csv(folder / f"weights{suffix}.csv", index=False)
        (folder / f"proofs{suffix}.csv").write_text(
            f"animal,trait,ebv,reliability\nA8,y,1.5,0.9\nA9,y,0.{suffix}1,0.8\n"
        )
        (folder / f"candidates{suffix}").write_text(f"A1\nA3{suffix}\n")
        with contextlib.chdir(folder):
            bigeval.run(
                edited(PLAIN, {"reml": {}, "data.records": f"records{suffix}.csv"}),
                out=f"earlier{suffix}",
                store=folder.parent / "earlier-store",
            )
        records.loc[records["y"].first_valid_index(), ["y", "uneven"]] += 2
        records.loc[records["z"].first_valid_index(), "uneven"] += 2
        records.loc[0, "score"] = (records.loc[0, "score"] + 1) % 3
        pedigree.loc[40, "sire"] = "A0"
        markers.iloc[5] = markers.iloc[5].to_numpy()[::-1]


def outcome(job, folder):
    """Return the numbers of a run, or its refusal, which a used folder must not get round."""
    with contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        try:
            results = bigeval.run(edited({"compute": {"threads": 1}}, job), out="results")
        except bigeval.InputError as error:
            return {"refusal": str(error).replace(str(folder), "")}
    names = [name.removesuffix(".parquet") for name in results.summary["files"] if name.endswith(".parquet")]
    found = {name: results.table(name).to_pydict() for name in names}
    keys = ("variances", "converged", "reml", "psi", "reliability", "connectedness", "index", "validation", "base")
    found |= {key: results.summary.get(key) for key in (*keys, "external")}
    found["moved"] = results.summary.get("changes", {}).get("effects")
    found["warnings"] = sorted(results.summary["warnings"])
    return found


def difference(first, second, path=()):
    """Return where two outcomes differ by more than two solves of the same equations may."""
    if isinstance(first, list) and isinstance(second, list):
        first, second = dict(enumerate(first)), dict(enumerate(second))
    if isinstance(first, dict) and isinstance(second, dict):
        found = (difference(first.get(key), second.get(key), (*path, key)) for key in first | second)
        return next(filter(None, found), None)
    if isinstance(first, float) and isinstance(second, float):
        return None if first == pytest.approx(second, abs=2e-6, nan_ok=True) else (path, first, second)
    return None if first == second else (path, first, second)


@pytest.fixture(scope="module")
def compare(tmp_path_factory):
    inputs = tmp_path_factory.mktemp("inputs")
    write_inputs(inputs)

    @functools.cache
    def first_run(name):
        folder = shutil.copytree(inputs, tmp_path_factory.mktemp("first") / "job")
        remove = shutil.rmtree
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Checkpoint, "is_due", lambda *_: True)
            patch.setattr(
                shutil, "rmtree", lambda path, **how: str(path).endswith("checkpoints") or remove(path, **how)
            )
            found = outcome(edited(PLAIN, JOBS[name]), folder)
        assert "refusal" not in found, found
        assert any((folder / "results/.bigeval/checkpoints").glob("solve-*"))
        return folder, found

    def compare(name, edits, replaced=()):
        """Return whether the change has an effect, having checked that it has the same in both folders."""
        (first, before), found = first_run(name), []
        for source in (first, inputs):
            folder = shutil.copytree(source, tmp_path_factory.mktemp("second") / "job")
            for file, other in replaced:
                shutil.copyfile(folder / other, folder / file)
            found.append(outcome(edited(edited(PLAIN, JOBS[name]), edits), folder))
            shutil.rmtree(folder)
        assert difference(*found) is None
        return difference(before, found[1]) is not None

    return compare


def schema_keys(section=Settings, prefix=""):
    for name, field in section.model_fields.items():
        kinds = [field.annotation, *typing.get_args(field.annotation)]
        inner = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]
        named = {"traits": ".y", "relationships": ".genetic", "merits": ".m"}.get(prefix + name, "")
        key = prefix + (field.alias or name)
        yield from schema_keys(inner[0], f"{key}{named}.") if inner else [key]


def test_every_key_of_the_schema_is_tried():
    assert set(schema_keys()) - {key for changes in CHANGES.values() for key in changes} == ON_A_CLUSTER


@pytest.mark.slow
@pytest.mark.parametrize("name, key", [(name, key) for name, changes in CHANGES.items() for key in changes])
def test_a_changed_key(compare, name, key):
    assert compare(name, {key: CHANGES[name][key]}) or key in WITHOUT_EFFECT


@pytest.mark.slow
def test_a_change_to_a_cluster(compare, tmp_path):
    assert not compare("plain", {"compute.workers": 1})
    with RealCluster(tmp_path) as cluster:
        cluster.top_up(1)
        assert not compare("plain", {"compute": {"scheduler": cluster.address}})


@pytest.mark.slow
@pytest.mark.parametrize("file, name, other", INPUTS)
def test_a_changed_input(compare, file, name, other):
    assert compare(name, {}, [(file, other)])


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_no_change(compare, name):
    assert not compare(name, {})
