"""What `auto` chooses, and what it does not spend in choosing."""

import logging

import numpy as np
import pytest

import bigeval
from bigeval.errors import InputError
from bigeval.inference import choice, loaded
from bigeval.mme import direct
from bigeval.solvers import cholesky
from tests.scenarios import ANIMAL, GROUP, make_scenario

SCENARIO = make_scenario({"y": [GROUP, ANIMAL]})
LOOSE = {"target_se": 0.2}


def method_of(**sections):
    return bigeval.run(SCENARIO.job(**sections)).summary["reliability"]["method"]


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_: pytest.fail(f"{name} was called"))


def test_a_small_job_is_exact_unless_the_job_says_otherwise(caplog):
    with caplog.at_level(logging.INFO, "bigeval"):
        assert method_of(reliability=LOOSE) == "exact"
    assert "Chose the direct engine" in caplog.text
    assert method_of(reliability=LOOSE, solver={"method": "iterative"}) == "calibrated"
    assert method_of(reliability={"samples": 5}) == "calibrated"


def test_an_ordering_that_cannot_pay_is_not_made(monkeypatch, caplog):
    forbid(monkeypatch, loaded, "Pattern")
    assert bigeval.run(SCENARIO.job()).summary["method"] == "iterative"
    monkeypatch.setattr(choice, "_PER_ORDERED_ELEMENT", 1.0)
    with caplog.at_level(logging.INFO, "bigeval"):
        assert method_of(reliability=LOOSE) == "calibrated"
    assert "too many for an ordering" in caplog.text


@pytest.mark.parametrize(("cost", "reason"), [("flops", "would take longer"), ("inverse_bytes", "the factor needs")])
def test_a_factor_that_is_too_dear_is_not_allocated(cost, reason, monkeypatch, caplog):
    original = cholesky.analyse

    def dear(lower):
        plan = original(lower)
        if lower.shape[0] > 60:
            setattr(plan, cost, 10**15)
        return plan

    monkeypatch.setattr(cholesky, "analyse", dear)
    if cost == "inverse_bytes":
        with pytest.raises(InputError, match="the factor of C"):
            method_of(reliability={"method": "exact"})
    forbid(monkeypatch, direct.Pattern, "assemble")
    with caplog.at_level(logging.INFO, "bigeval"):
        assert method_of(reliability=LOOSE) == "calibrated"
    assert reason in caplog.text


def test_results_do_not_depend_on_workers():
    job = SCENARIO.job(reliability={"samples": 30, "animals": ["A7"], "covariance": ["herd:year"]})
    alone, shared = bigeval.run(job, threads=1), bigeval.run(job, workers=1, threads=2)
    for table, name in (("animals", "pev"), ("animals", "mc_se"), ("fixed_covariance", "covariance")):
        np.testing.assert_allclose(shared.table(table)[name], alone.table(table)[name], rtol=1e-9)
