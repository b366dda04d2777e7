"""What the job's own data say of the animals that have proofs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigeval.analyses.external.reading import Given
from bigeval.analyses.reliability import approximation
from bigeval.analyses.reliability.accuracy import block_covariance
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import inherited_effects, trait_records
from bigeval.mme.equations import Equations
from bigeval.mme.estimability import Estimability
from bigeval.mme.proofs import unit_variances


class Own(NamedTuple):
    values: np.ndarray  # for each proof, without genotypes, on the scale of the solutions
    errors: np.ndarray  # one less their reliabilities
    base: np.ndarray  # for each inherited effect, the mean of the job's base
    converged: bool


def evaluate_own(study: Study, given: Given, base: np.ndarray | None, *, is_taken_out: bool) -> Own:
    """The study gets its solutions, for the analyses that must not see the proofs."""

    def base_means(of: Study, x: np.ndarray) -> np.ndarray:
        effects = inherited_effects(of.design)
        return np.array([0.0 if base is None else x[effect.equations].mean(where=base) for effect in effects])

    solution, conventional = study.equations().solve(), study
    converged, means = solution.converged, base_means(study, solution.x[0])
    study.solutions = solution.x[0]
    study.put_away_solutions()
    _, study.estimability = study.runner.where_solved(study.problem, _estimability)
    if study.problem.dataset.genotypes:  # foreign proofs hold none of these
        conventional = replace(study, problem=study.without_genotypes([])[0])
        solution = conventional.equations().solve()
    block, converged = conventional.animal_block, converged and solution.converged
    rows = block.groups + given.animals
    values = block.of(solution.x[0])[rows, given.columns]
    values += (means - base_means(conventional, solution.x[0]))[given.columns]
    del solution
    if is_taken_out:
        errors = approximation.genetic_errors(conventional, rows)[np.arange(len(rows)), given.columns]
    study.runner.release()
    if not converged:
        message = "NOT CONVERGED: the evaluation without foreign proofs. Do not use these results."
        study.found.warn("not-converged", f"{message} Raise [solver] max_iterations.")
    errors = errors.astype(float).clip(1e-4, 1) if is_taken_out else _errors_by_progeny(study, given)
    return Own(values, errors, means, converged)


def _estimability(equations: Equations) -> tuple[None, Estimability]:
    return None, Estimability.of(equations)


def _errors_by_progeny(study: Study, given: Given) -> np.ndarray:
    """Return rough ones, from the numbers of recorded progeny alone. They only choose the animals to compare."""
    pedigree, errors, variances = study.problem.load_pedigree(), np.ones(len(given.animals)), study.problem.variances
    assert pedigree
    ratios = unit_variances(study.design, variances)
    ratios /= block_covariance(study.animal_block, variances).diagonal()[: len(ratios)]
    for column in np.unique(given.columns):
        effect, ratio = inherited_effects(study.design)[column], ratios[column]
        progeny = np.zeros(pedigree.size + 1)  # the last is of unknown sires
        if effect.term.kind == "sire":
            for records in trait_records(study.problem, effect.trait):
                sires = records.levels(effect)
                np.add.at(progeny, pedigree.groups + sires[sires >= 0], 1.0)
        else:
            is_recorded, ratio = study.statistics.traits[effect.trait].frequencies[effect.term], 4 * ratio + 3
            np.add.at(progeny, pedigree.sire[pedigree.groups :][is_recorded], 1.0)
        rows = given.columns == column
        errors[rows] = ratio / (ratio + progeny[pedigree.groups + given.animals[rows]])
    return errors
