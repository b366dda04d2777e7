"""The sampled log|C| against the direct engine's."""

import numpy as np
import pytest

from bigeval.inference.log_determinant import log_determinant_samples
from bigeval.kernels.lanes import WIDE
from bigeval.mme import reduced
from tests.engines import opened_study
from tests.scenarios import ANIMAL, GROUP, SEX, make_scenario, random_scenario


def assert_unbiased(job, folder):
    with opened_study(job, folder) as study:
        exact = study.runner.equations(study.problem.with_method("direct")).direct.log_determinant
        equations = study.runner.equations(study.problem.with_method("iterative"))
        samples = [log_determinant_samples(equations, 1, [sample])[0][0] for sample in range(40)]
        if equations.takes_lanes:
            in_lanes, converged = zip(*log_determinant_samples(equations, 1, range(13), WIDE), strict=True)
            assert all(converged) and in_lanes == pytest.approx(samples[:13], abs=1e-3)
    assert np.mean(samples) == pytest.approx(exact, abs=4 * np.std(samples) / np.sqrt(40) + 1e-4)
    return equations


@pytest.mark.parametrize("seed", range(6))
def test_random_models(seed, tmp_path):
    assert_unbiased(random_scenario(seed).job(), tmp_path)


def test_reduced_equations_with_dependent_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(reduced, "SPECIALISE_FROM", 0)
    scenario = make_scenario({"y": [GROUP, SEX, ANIMAL]}, 3, 150, 200, group_by=["born"])
    scenario.with_single_records()
    equations = assert_unbiased(scenario.job(), tmp_path)
    assert isinstance(equations, reduced.ReducedEquations) and equations.groups.dropped.any()
