"""Chooses between exact and sampled measures, and between all pairs and the strongest links."""

from typing import NamedTuple

from bigeval.analyses.connectedness.checks import settings_of
from bigeval.analyses.connectedness.columns import MOST_OTHERS
from bigeval.analyses.connectedness.explore import declare_draws
from bigeval.analyses.connectedness.grouping import Groups, group_effects
from bigeval.analyses.connectedness.means import MATRICES
from bigeval.analyses.connectedness.network import declare_network
from bigeval.analyses.connectedness.parent_groups import random_group_equations
from bigeval.analyses.study import Study
from bigeval.data.memory import declare_batches
from bigeval.inference.draws import declare_draw
from bigeval.inference.needs import Needs
from bigeval.runtime.memory import MB
from bigeval.runtime.memory_plan import Array, allowance

# Sampling may confirm this many groups anyway, so up to here it saves nothing.
_ALWAYS_EXACT = 1000
_AFFORDABLE = 10**9  # groups times equations
_ALL_PAIRS_EXACT, _ALL_PAIRS_SAMPLED = 1000, 300  # groups
_USUAL_LINKS = 10


class Method(NamedTuple):
    samples: int  # 0 when exact
    links: int | None  # None for all pairs


def choose_method(study: Study, request: list[Groups]) -> Method:
    settings, most = settings_of(study), max(len(groups.levels) for groups in request)
    is_cheap = most <= _ALWAYS_EXACT or most * study.problem.design.size <= _AFFORDABLE
    is_exact = settings.method == "exact" or (settings.method == "auto" and is_cheap)
    links = None if settings.links == "all" else settings.links
    if settings.links is None and most > (_ALL_PAIRS_EXACT if is_exact else _ALL_PAIRS_SAMPLED):
        links = _USUAL_LINKS
    return Method(0 if is_exact else settings.samples, links)


def declare(study: Study, request: list[Groups]) -> Needs:
    """One network and its draws at a time."""
    problem, design, (samples, links) = study.problem, study.problem.design, choose_method(study, request)
    counts, of_groups = [len(groups.levels) for groups in request], len(random_group_equations(problem))
    most, (entries, panel) = max(counts), declare_network(max(counts), links)
    others = min(MOST_OTHERS, design.fixed_size - sum(effect.levels for effect in group_effects(design).values()))
    held = [
        entries * (1 + 3.5 / MATRICES),  # with partners and strengths, and their sorting
        panel * (1 + 8 / MATRICES),  # with the ranks of its elements
        declare_draws(samples, most + of_groups) * 2,  # while a checkpoint is read
        Array("connectedness", (most, 150 + 4 * others)),
        Array("connectedness", (of_groups, of_groups + sum(counts))) * 2,
        allowance("connectedness", min(20 * MB, most**2 * (500 + 200 * samples))),  # a batch of pairs
    ]
    animals = Array("common parents", (design.blocks[0].rows + problem.dataset.record_count,)) * 3
    return Needs(
        held=held,
        kept=[Array("connectedness", (sum(counts), 50))],
        writing=[animals, declare_batches(most**2) * 0.1],
        per_task=declare_draw(problem) if samples else (),
        per_column=[Array("connectedness", (design.size,))],
    )
