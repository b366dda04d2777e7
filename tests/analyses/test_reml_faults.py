"""REML that is interrupted, meets a limit, loses a pivot, or has no maximum."""

import numpy as np
import pytest

import bigeval
from bigeval.analyses.reml import monte_carlo
from bigeval.data.store.store import Store
from bigeval.inference.checkpoint import Checkpoint
from bigeval.mme import direct
from tests import scenarios as s
from tests.commands import on_message, told

TWO = {"a": [s.SEX, s.ANIMAL], "b": [s.ANIMAL]}


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("section", [{"method": "exact"}, {"method": "monte-carlo", "samples": 40}])
def test_a_fit_that_is_interrupted_in_every_round_ends_where_it_would_have(section, tmp_path, monkeypatch):
    monkeypatch.setattr(Checkpoint, "is_due", lambda *_: True)
    job = s.make_scenario(TWO, animals=100, records=250).job(variances={}, reml=section)
    expected = bigeval.run(job, threads=1).summary
    for round_ in range(1, expected["reml"]["rounds"]):
        with on_message(f"REML round {round_}", interrupt), pytest.raises(KeyboardInterrupt):
            bigeval.run(job, out=tmp_path, threads=1)
    found = bigeval.run(job, out=tmp_path, threads=1).summary
    assert found["counts"]["reml_resumed_at_round"] == round_ > 1
    assert (found["variances"], found["reml"]) == (expected["variances"], expected["reml"])


def test_a_checkpoint_of_the_first_release_is_a_start(tmp_path):
    job = s.make_scenario(TWO, animals=100, records=250).job(variances={}, reml={"method": "exact"})
    expected = bigeval.run(job, threads=1).summary
    theta = [
        expected["variances"][at["matrix"]][at["row"] - 1][at["column"] - 1] for at in expected["reml"]["parameters"]
    ]
    with Store(str(tmp_path / ".bigeval/checkpoints")).writing("reml", "0" * 64) as writer:
        writer.write_array("thetas", np.concatenate([np.ones(len(theta)), theta]))
        writer.finish({"rounds": [["AI", 900.0, 5.0, 1], ["AI", 890.0, 0.1, 1]]})
    results = bigeval.run(job, out=tmp_path, threads=1)
    assert told(results, "resumed") and results.summary["reml"]["rounds"] <= 2 < expected["reml"]["rounds"]
    np.testing.assert_allclose(results.summary["variances"]["genetic"], expected["variances"]["genetic"], rtol=1e-4)


def test_a_lost_pivot_shortens_the_step(monkeypatch):
    job = s.make_scenario(TWO).job(variances={}, reml={"method": "exact"})
    expected, factor, calls = bigeval.run(job, threads=1).summary, direct.Direct.__init__, []

    def losing(self, *arguments):
        calls.append(None)
        with monkeypatch.context() as patch:
            if len(calls) in (2, 4):
                patch.setattr(direct, "_SMALLEST_PIVOT", 0.9)
            factor(self, *arguments)

    monkeypatch.setattr(direct.Direct, "__init__", losing)
    found = bigeval.run(job, threads=1).summary
    assert found["converged"] and found["reml"]["history"][0] != expected["reml"]["history"][0]
    assert found["minus_2_log_l"] == pytest.approx(expected["minus_2_log_l"], abs=1e-6)


def test_a_log_determinant_that_meets_its_limit_says_so(monkeypatch):
    sample = monte_carlo.log_determinant_samples

    def limited(equations, *key):
        with monkeypatch.context() as patch:
            patch.setattr(equations, "settings", equations.settings.model_copy(update={"max_iterations": 2}))
            return sample(equations, *key)

    monkeypatch.setattr(monte_carlo, "log_determinant_samples", limited)
    job = s.make_scenario({"y": [s.SEX, s.ANIMAL]}).job(reml={"method": "monte-carlo", "samples": 8})
    with pytest.warns(RuntimeWarning, match="log determinant stopped"):
        assert not bigeval.run(job, threads=1).converged


RELATIONS = {
    "a copy": (lambda row: row["a"], "a, c"),
    "another unit": (lambda row: 32 + 1.8 * row["b"], "b, c"),
    "a sum": (lambda row: row["a"] + row["b"], "a, b, c"),
    "a copy, corrected for sex": (lambda row: row["a"] + 3 * (row["sex"] == "s1"), "a, c"),
}


def with_a_third_trait(relation):
    scenario = s.make_scenario(dict.fromkeys("abc", (s.SEX, s.ANIMAL)), missing=0)
    for row in scenario.records:
        row["c"] = relation(row)
    return scenario


@pytest.mark.parametrize("method", ["exact", "monte-carlo"])
@pytest.mark.parametrize("name", RELATIONS)
def test_dependent_traits_are_named(name, method):
    relation, named = RELATIONS[name]
    with pytest.raises(bigeval.InputError, match=f"traits {named} are linearly dependent") as refusal:
        bigeval.run(with_a_third_trait(relation).job(variances={}, reml={"method": method}), threads=1)
    assert refusal.value.code == "traits-dependent"


def test_dependent_traits_with_given_variances_are_solved_with_a_warning():
    results = bigeval.run(with_a_third_trait(RELATIONS["a sum"][0]).job(), threads=1)
    assert results.converged and "a, b, c" in told(results, "traits-dependent")[0]
