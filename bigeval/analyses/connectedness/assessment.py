"""One trait and term, from its groups to their verdict."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from bigeval.analyses.connectedness import explore
from bigeval.analyses.connectedness.columns import ExactColumns
from bigeval.analyses.connectedness.founders import group_sizes, has_pedigree, relationships_of_groups
from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.links import Links, find_links
from bigeval.analyses.connectedness.network import Network
from bigeval.analyses.connectedness.parent_groups import GroupErrors
from bigeval.analyses.connectedness.probing import CLASSES, Probes
from bigeval.analyses.connectedness.reference import Reference, choose_reference
from bigeval.analyses.connectedness.request import USUAL_LINKS, Request
from bigeval.analyses.connectedness.set_shares import judge_sets, list_sets
from bigeval.analyses.connectedness.ties import Ties, strongest
from bigeval.analyses.connectedness.verdict import CUT_OFF, Verdict
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import own_effect
from bigeval.mme.equations import Equations
from bigeval.mme.problem import Problem
from bigeval.results.tables import breeding_value_scale


@dataclass(frozen=True)
class Assessment:
    grouping: Grouping
    columns: ExactColumns
    network: Network  # of the pairs
    verdict: Verdict


def assess(
    study: Study, problem: Problem, request: Request, grouping: Grouping, group_errors: GroupErrors, draws: np.ndarray
) -> Assessment:
    settings, name, is_exact = request.settings, grouping.name, request.method == "exact"
    equations = study.runner.equations(problem)
    members, is_estimable = choose_reference(study, equations, grouping, settings.reference)
    grouping, links, ties = _trace(problem, equations, grouping, members, max(request.links or 0, USUAL_LINKS))
    variance = _genetic_variance(study, equations, grouping)
    del equations
    columns = ExactColumns(study.runner, problem, grouping, group_errors, len(grouping) if is_exact else 2 * CLASSES)
    reference, label = Reference(columns, members), f"Connectedness of {name}:"
    limits = None if is_exact else (settings.max_bias_share, CUT_OFF)
    sets = judge_sets(
        list_sets(ties, links, grouping.records * members), columns, reference, ties, limits, f"{label} set"
    )
    network = judged = Network(grouping.records, members, settings.threshold, request.links)
    if request.samples:
        network.screen(draws)
        judged = Network(grouping.records, members, settings.threshold, 1)
    verdict = Verdict(settings, judged, reference, variance, is_estimable, links, sets)
    order = explore.shuffled(network)
    if is_exact:
        checkpoint = study.checkpoint(f"connectedness-{grouping.effects[0].start}", "connectedness")
        explore.solve_groups(network, columns, order, f"{label} group", checkpoint)
        return Assessment(grouping, columns, network, verdict)
    probes = Probes(judged, columns, ties, reference.totals, settings.seed)
    probes.probe(np.arange(len(grouping)), CLASSES, f"{label} class")
    explore.solve_groups(network, columns, order[: min(explore.AT_RANDOM, settings.confirm)], f"{label} group")
    explore.settle(verdict, probes, columns, name, settings.confirm)
    if request.samples or settings.is_pairwise:
        explore.confirm(network, columns, name, settings.confirm)
    return Assessment(grouping, columns, network, verdict)


def _trace(
    problem: Problem, equations: Equations, grouping: Grouping, reference: np.ndarray, partners: int
) -> tuple[Grouping, Links | None, Ties]:
    """Find what the pedigree or the relationships say of the groups."""
    levels, own = grouping.plain.combination.shape[1], own_effect(problem.design, grouping.effects[0].trait)
    has_parents = has_pedigree(problem) or (own is not None and own.term.kind == "sire")
    links = find_links(equations, grouping.groups, reference, levels) if has_parents else None
    ties = Ties.of_parents(links.information, partners) if links else None
    if has_pedigree(problem):
        assert ties is not None
        return grouping, links, ties
    variances = np.empty(len(grouping))

    def noting_variances(some: slice, rows: np.ndarray) -> tuple[slice, np.ndarray]:
        variances[some] = rows[:, some].diagonal()
        return some, rows - rows.mean(axis=1, keepdims=True)

    blocks = relationships_of_groups(equations, grouping.levels, levels)
    nearest = strongest((noting_variances(*block) for block in blocks), partners)
    # A group that holds all animals, or whose mean is the base of K, has no variance.
    variances = np.where(variances > 1e-12 * variances.max(), variances, np.inf)
    scales = scipy.sparse.diags_array(variances**-0.5)
    grouping = replace(grouping, units=1 / (variances * group_sizes(equations, levels)[grouping.levels]))
    return grouping, links, Ties.of_pairs((scales @ nearest @ scales).power(2), partners) if ties is None else ties


def _genetic_variance(study: Study, equations: Equations, grouping: Grouping) -> float:
    """Return the variance among animals of what the groups average, at the mean of any covariate."""
    block, total = study.design.blocks[0], 0.0
    covariates = dict(zip(grouping.effects, grouping.groups.covariates, strict=True))
    for name, component in equations.components.items():
        if component.block == block:
            terms = ([each for each in block.terms_of(own) if each not in block.of_groups] for own in component.effects)
            loads = np.array([sum(covariates.get(each, 0.0) for each in own) for own in terms])
            total += study.scales[name] * loads @ component.covariance @ loads
    return float(total * breeding_value_scale(grouping.effects[0]) ** 2) or 1.0
