"""The memory that [connectedness] needs."""

from bigeval.analyses.connectedness.columns import MOST_OTHERS
from bigeval.analyses.connectedness.explore import declare_draws
from bigeval.analyses.connectedness.grouping import group_effects
from bigeval.analyses.connectedness.means import MATRICES
from bigeval.analyses.connectedness.network import declare_network
from bigeval.analyses.connectedness.parent_groups import random_group_equations
from bigeval.analyses.connectedness.request import Request
from bigeval.analyses.study import Study
from bigeval.data.memory import declare_batches
from bigeval.inference.draws import declare_draw
from bigeval.inference.needs import Needs
from bigeval.runtime.memory import MB
from bigeval.runtime.memory_plan import Array, allowance


def declare(study: Study, request: Request) -> Needs:
    """One network and its draws at a time."""
    problem, design, samples = study.problem, study.design, request.samples
    counts, of_groups = [len(groups.levels) for groups in request.groups], len(random_group_equations(problem))
    most, (entries, panel) = max(counts), declare_network(max(counts), request.links)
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
