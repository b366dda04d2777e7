import dataclasses
import datetime
import tomllib

import numpy as np
import pytest

import bigeval
from bigeval.errors import InputError
from bigeval.simulate import Population, write_population
from tests.analyses.test_trends import Dense
from tests.scenarios import ANIMAL, GROUP, SEX, make_scenario


def recorded_at_birth(**options):
    scenario = make_scenario({"y": [SEX, ANIMAL], "z": [GROUP, ANIMAL]}, **options)
    born = {row[0]: row[3] for row in scenario.pedigree}
    scenario.records = [row | {"date": f"15 May {born[row['id']]}"} for row in scenario.records if row["id"]]
    return scenario


def ancestors(pedigree, animal):
    parents = {parent for row in pedigree if row[0] == animal for parent in row[1:3]}
    return parents.union(*(ancestors(pedigree, parent) for parent in parents))


@pytest.mark.parametrize("options", [{}, {"group_by": ["born"]}])
def test_statistics_and_errors_against_the_dense_twin(options):
    scenario = recorded_at_birth(animals=150, records=400, **options)
    results = bigeval.run(scenario.job(validation={"by": "date", "after": datetime.date(2001, 12, 1)}))
    early = dataclasses.replace(scenario, records=[row for row in scenario.records if "2002" not in row["date"]])
    partial, whole = Dense(early), Dense(scenario)
    for found in results.summary["validation"]["results"]:
        trait = found["trait"]
        young = sorted({row["id"] for row in whole.rows if row["trait"] == trait and "2002" in row["date"]})
        marked = {row["id"] for row in whole.rows if "2002" in row["date"]}
        young = [each for each in young if not marked & ancestors(scenario.pedigree, each)]
        old = {row["id"] for row in partial.rows if row["trait"] == trait}
        if options:
            labels, _, shares = whole.twin._groups()
            young = [each for each in young if not shares[whole.twin.animals.index(each), labels.index("2002")]]
        Kp, Kw = (
            np.array([dense.over_animals([each], trait=trait) for each in young])
            - bool(options) * dense.over_animals(old, trait=trait)
            for dense in (partial, whole)
        )
        p, w = Kp @ partial.x, Kw @ whole.x
        change = Kp @ partial.errors @ Kp.T - Kw @ whole.errors @ Kw.T
        slope = (p - p.mean()) / (len(p) * p.var())
        twin, variances = whole.twin, scenario.variances
        q = whole.W @ np.array([whole.over_animals([each], trait=trait) for each in young]).T @ (p - p.mean())
        X, V = np.c_[twin.X, q], twin.Z @ twin.G(variances) @ twin.Z.T + twin.R(variances)
        inverse = np.linalg.pinv(X.T @ np.linalg.solve(V, X), rcond=1e-11, hermitian=True)
        expected = {
            "prediction_slope": 1 + (inverse @ X.T @ np.linalg.solve(V, twin.y))[-1],
            "prediction_slope_se": np.sqrt(inverse[-1, -1]),
            "animals": len(young),
            "bias": (p - w).mean(),
            "bias_se": np.sqrt(change.mean()),
            "dispersion": np.polyfit(p, w, 1)[0],
            "dispersion_se": np.sqrt(slope @ change @ slope),
            "accuracy_ratio": np.corrcoef(p, w)[0, 1],
        }
        assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-5, abs=1e-5)
    assert len(results.summary["validation"]["results"]) == 2


@pytest.fixture(scope="module")
def population(tmp_path_factory):
    path = write_population(Population(animals=100_000, years=8, heritability=0.4), tmp_path_factory.mktemp("lr"))
    job = tomllib.loads(path.read_text())
    job["data"] = {role: str(path.parent / name) for role, name in job["data"].items()}
    years = np.loadtxt(job["data"]["records"], delimiter=",", skiprows=1, usecols=2)
    return job | {"validation": {"by": "year", "after": int(years.max()) - 1}}


def test_the_right_model_passes(population):
    summary = bigeval.run(population).summary
    (found,) = summary["validation"]["results"]
    assert abs(found["bias"]) < 3 * found["bias_se"] < 0.1 * found["genetic_sd"]
    assert abs(found["dispersion"] - 1) < min(0.1, 3 * found["dispersion_se"])
    assert abs(found["prediction_slope"] - 1) < 3 * found["prediction_slope_se"]
    assert 0.4 < found["accuracy_ratio"] < 0.9
    assert not found["doubtful"] and not summary["warnings"]


@pytest.mark.parametrize("maternal", [False, True])
def test_selection_on_the_removed_records_is_not_taken_for_bias(tmp_path, maternal):
    path = write_population(Population(animals=30_000, maternal=maternal), tmp_path)
    path.write_text(path.read_text() + '[validation]\nby = "year"\nafter = 2019\n')
    summary = bigeval.run(path).summary
    for found in summary["validation"]["results"]:
        assert abs(found["bias"]) < 3 * found["bias_se"] and 500 < found["animals"] < 9000
    assert not summary["warnings"]


@pytest.mark.parametrize(("genetic", "statistic", "side"), [(80, "dispersion", -1), (10, "prediction_slope", 1)])
def test_a_wrong_heritability_is_noticed(population, genetic, statistic, side):
    summary = bigeval.run(population | {"variances": {"genetic": genetic, "residual": 100 - genetic}}).summary
    (found,) = summary["validation"]["results"]
    assert side * (found[statistic] - 1) > 3 * found[f"{statistic}_se"]
    assert found["doubtful"] and statistic.replace("_", " ") in summary["warnings"][0]


@pytest.mark.parametrize(
    ("after", "message"), [(1999, "Choose a later"), (2002, "Choose an earlier"), ("01/02/2001", "cannot tell")]
)
def test_refusals(after, message):
    with pytest.raises(InputError, match=message):
        bigeval.run(recorded_at_birth().job(validation={"by": "date", "after": after}))
