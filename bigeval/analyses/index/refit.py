"""Fits a job's model to the training part of a partition, as if the other records did not exist."""

from dataclasses import replace

import numpy as np

from bigeval.analyses.index.reading import fixed_part, read_deviations
from bigeval.analyses.index.training import Fit, Training
from bigeval.analyses.study import Study
from bigeval.job.variances import with_placeholders


def refit(study: Study, training: Training, animal_slot: int, records: np.ndarray) -> tuple[Fit, bool]:
    """Return the fit, and whether it converged. REML starts afresh, not from the estimates of all records."""
    animals = np.unique(training.animal[records])
    codes = np.where(animals < 0, animals, animals - study.animal_block.groups)
    (problem, statistics), converged = study.subset([(study.design.slots[animal_slot], codes)]), True
    if study.job.settings.reml:
        from bigeval.analyses.reml.estimate import estimate_variances

        model, classes = study.design.model, list(study.design.residual_classes.values())
        given = study.given_variances
        problem = replace(problem, variances=with_placeholders(given, model, classes))
        estimates, converged = estimate_variances(study.runner, problem, statistics, study.job, given.keys())
        problem = replace(problem, variances=problem.variances | estimates)
    solution = study.runner.equations(problem).solve()
    deviations = read_deviations(problem, fixed_part(problem, solution.x[0]))
    assert len(deviations) == len(records)
    return Fit(records, problem.variances, deviations), converged and solution.converged
