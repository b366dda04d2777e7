"""The same measures under smaller fixed parts of a trait's model, as Holmes, Dodds and Lee (2017) compare theirs.

A smaller model has the same records and variances. The equations of the terms that it leaves out are held at zero.
"""

import itertools
from dataclasses import replace

import numpy as np

from bigeval.analyses.connectedness import explore
from bigeval.analyses.connectedness.agreement import agreement
from bigeval.analyses.connectedness.columns import ExactColumns
from bigeval.analyses.connectedness.diagnostics import Diagnostics
from bigeval.analyses.connectedness.grouping import Grouping, build_grouping
from bigeval.analyses.connectedness.groups import Groups
from bigeval.analyses.connectedness.means import FUNCTION_2, FUNCTION_3
from bigeval.analyses.connectedness.network import Network
from bigeval.analyses.connectedness.parent_groups import GroupErrors
from bigeval.analyses.study import Study
from bigeval.errors import InputError, some_of
from bigeval.job.terms import Term, parse_model
from bigeval.mme.estimability import Estimability
from bigeval.mme.problem import Problem
from bigeval.summary import ConnectednessRow, CovarianceRatio

_GROUPS_EXACT, _GROUPS_OTHERWISE = 300, 32  # that each model solves


def read_models(study: Study, texts: list[str], groups: list[Groups]) -> list[list[Term]]:
    """Return the fixed terms that each text keeps."""
    traits, models = {each.effects[0].trait for each in groups}, []
    known = [effect.term for effect in study.design.fixed if effect.trait in traits]
    if texts and not any(each.contemporaries for each in groups):
        problem = "no trait has a fixed class whose levels each lie in one group. Add one, or remove this key."
        raise study.fault("connectedness.compare", problem)
    for text in texts:
        try:
            terms = parse_model(text)
        except InputError as error:
            raise study.fault("connectedness.compare", str(error)) from None
        for term in terms:
            if not any(_is_same(term, each) for each in known):
                listed = some_of(list(dict.fromkeys(each.text for each in known)))
                problem = f"{term.text} is no fixed term of a chosen trait. Choose among {listed}."
                raise study.fault("connectedness.compare", problem)
        models.append([each for each in known if any(_is_same(term, each) for term in terms)])
    return models


def _is_same(one: Term, other: Term) -> bool:
    return (one.kind, set(one.columns), one.regression) == (other.kind, set(other.columns), other.regression)


def compare_models(
    study: Study,
    problem: Problem,
    grouping: Grouping,
    models: list[list[Term]],
    whole: ConnectednessRow,
    *,
    exact: bool,
) -> ConnectednessRow:
    """`whole` describes the job's own model. Every model keeps the contemporary groups."""
    if not (models and (carrier := grouping.groups.contemporaries)):
        return {}
    terms = list(dict.fromkeys(effect.term for effect in study.design.fixed if effect.trait == carrier.trait))
    smaller = {tuple(term for term in terms if term in model or term == carrier.term): None for model in models}
    found = {
        kept: _describe(study, problem, grouping, kept, _GROUPS_EXACT if exact else _GROUPS_OTHERWISE)
        for kept in sorted(smaller, key=len)
        if len(kept) < len(terms)
    }
    found[tuple(terms)] = {
        "correction_trace": whole["correction_trace"],
        "agreement": whole["agreement"],
        "covariance_ratio": whole["covariance_ratio"],
        "r2_marginal": whole["r2_marginal"],
        "r2_beta": whole["r2_beta"],
    }
    for kept, row in found.items():
        row["model"] = " + ".join(term.text for term in kept)
    ratios: list[CovarianceRatio] = []
    for (few, reduced), (more, full) in itertools.permutations(found.items(), 2):
        if set(few) < set(more):
            one, other = reduced["covariance_ratio"], full["covariance_ratio"]
            ratio = other / one if one and other is not None else None
            ratios.append({"reduced": reduced["model"], "full": full["model"], "ratio": ratio})
    return {"models": list(found.values()), "covariance_ratios": ratios}


def _describe(
    study: Study, problem: Problem, grouping: Grouping, kept: tuple[Term, ...], most: int
) -> ConnectednessRow:
    held, scales = problem.constraint.references.copy(), study.scales
    for effect in study.design.fixed:
        held[effect.equations] |= effect.trait == grouping.effects[0].trait and effect.term not in kept
    problem = replace(problem, constraint=replace(problem.constraint, references=held))
    smaller = replace(study, problem=problem)
    solution = smaller.equations().solve()
    study.runner.unconverged += not solution.converged
    smaller.solutions, smaller.estimability = solution.x[0], Estimability.of(smaller.equations())
    grouping = replace(build_grouping(smaller, grouping.groups), units=grouping.units)
    columns = ExactColumns(study.runner, problem, grouping, GroupErrors(study.runner, problem, [grouping]), most)
    network = Network(grouping.records, np.ones(len(grouping), bool), 1.0, 1)
    explore.solve_groups(network, columns, explore.shuffled(network)[:most], f"Connectedness of {grouping.name}: group")
    return describe_functions(grouping, network, columns) | Diagnostics(smaller, problem, grouping, scales).finish()


def describe_functions(grouping: Grouping, network: Network, columns: ExactColumns) -> ConnectednessRow:
    correction = columns.correction_diagonal()
    if correction is None and network.solved.all():
        correction = network.diagonal[FUNCTION_3] - network.diagonal[FUNCTION_2]
    is_known = np.isfinite(grouping.own).all()
    return {
        "correction_trace": float(np.sum(correction)) if is_known and correction is not None else None,
        "agreement": agreement(network, grouping.own),
    }
