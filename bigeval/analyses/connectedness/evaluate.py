"""Runs [connectedness] for every trait, and gathers its tables, summary and findings."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.analyses.connectedness import explore, findings
from bigeval.analyses.connectedness.agreement import agreement
from bigeval.analyses.connectedness.change import GROUP_TABLE
from bigeval.analyses.connectedness.columns import MOST_OTHERS, ExactColumns
from bigeval.analyses.connectedness.diagnostics import Diagnostics
from bigeval.analyses.connectedness.group_table import group_table
from bigeval.analyses.connectedness.grouping import Grouping, build_grouping, group_effects
from bigeval.analyses.connectedness.means import FUNCTION_2, FUNCTION_3, MATRICES, exact_tolerance
from bigeval.analyses.connectedness.network import Network, declare_network
from bigeval.analyses.connectedness.pair_table import PAIR_COLUMNS, PairTable
from bigeval.analyses.connectedness.parent_groups import GroupErrors, random_group_equations
from bigeval.analyses.connectedness.request import Request
from bigeval.analyses.study import Study
from bigeval.data.memory import declare_batches
from bigeval.data.tables.arrays import string_array, to_mask
from bigeval.findings import Findings
from bigeval.inference.choice import choose_engine
from bigeval.inference.draws import declare_draw
from bigeval.inference.needs import Needs
from bigeval.results.result import Result, Table
from bigeval.runtime.memory import MB
from bigeval.runtime.memory_plan import Array, allowance
from bigeval.summary import ConnectednessRow, ConnectednessSummary


def declare(study: Study, request: Request) -> Needs:
    """One network and its draws at a time."""
    problem, design, samples = study.problem, study.design, request.samples
    counts, of_groups = [len(groups.levels) for groups in request.groups], len(random_group_equations(problem))
    most, (entries, panel) = max(counts), declare_network(max(counts), request.links)
    others = min(MOST_OTHERS, design.fixed_size - sum(effect.levels for effect in group_effects(design).values()))
    held = [
        entries * (1 + 3.5 / MATRICES),  # with partners and strengths, and their sorting
        panel * (1 + 8 / MATRICES),  # with the ranks of its elements
        explore.declare_draws(samples, most + of_groups) * 2,  # while a checkpoint is read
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
        per_column=[Array("connectedness", (design.size,)) * 2],
    )


def run(study: Study, request: Request) -> Result:
    settings, samples, earlier = request.settings, request.samples, request.earlier
    scales, found = study.scales, Findings()
    groupings = findings.comparable(study, settings, [build_grouping(study, each) for each in request.groups], found)
    findings.describe_plan(study, request, found)
    study.found.publish(found)

    # Groupings that can keep their draws at once share their solves.
    most = max(map(len, groupings))
    at_once = 1 + study.runner.take(explore.declare_draws(samples, most) * 2, len(groupings) - 1)
    solves = samples + len(random_group_equations(study.problem))
    solves += sum(min(len(each), settings.confirm if samples else len(each)) * each.solves for each in groupings)
    problem = choose_engine(study.runner, study.problem, solves, tolerance=exact_tolerance(study.problem, most))
    pairs, tables, results = PairTable(study.problem, study.runner.scratch), [], []
    group_errors = GroupErrors(study.runner, problem, groupings)
    for start in range(0, len(groupings), at_once):
        some = groupings[start : start + at_once]
        drawn = explore.sample_means(study, problem, some, group_errors, samples, settings.seed)
        for grouping, draws in zip(some, drawn, strict=True):
            columns = ExactColumns(study.runner, problem, grouping, group_errors)
            table, result = _evaluate(study, columns, request, grouping, draws, pairs)
            table, result["change"] = earlier.compare(grouping, table) if earlier else (table, None)
            study.found.publish(findings.describe_result(grouping.name, settings.threshold, table, result))
            tables.append(table)
            results.append(result)
        del drawn, draws
    traits = {grouping.trait: grouping.effects[0].trait for grouping in groupings}
    begun = {name: Diagnostics(study, problem, trait, most, scales) for name, trait in traits.items()}
    diagnostics = {name: each.finish() for name, each in begun.items()}
    summary: ConnectednessSummary = {
        "group": ":".join(problem.design.model.connected),
        "method": "monte-carlo" if samples else "exact",
        "samples": samples or None,
        "threshold": settings.threshold,
        "reference": sorted(set(settings.reference)),
        "all_pairs": request.links is None,
        "results": [result | diagnostics[result["trait"]] for result in results],
    }
    return Result(
        {"connectedness": summary},
        {"connectedness": Table(PAIR_COLUMNS, pairs.batches()), GROUP_TABLE: Table.of(pa.concat_tables(tables))},
    )


def _evaluate(
    study: Study, columns: ExactColumns, request: Request, grouping: Grouping, draws: np.ndarray, pairs: PairTable
) -> tuple[pa.Table, ConnectednessRow]:
    settings, reference = request.settings, np.ones(len(grouping), bool)
    if settings.reference:
        reference = to_mask(pc.is_in(grouping.labels, string_array(settings.reference)))
    network = Network(grouping.records, reference, settings.threshold, request.links)
    if request.samples:
        network.screen(draws)
        explore.confirm(network, columns, grouping.name, settings.confirm)
    else:
        checkpoint = study.checkpoint(f"connectedness-{grouping.effects[0].start}", "connectedness")
        explore.solve_all(network, columns, grouping.name, checkpoint)
    pairs.add(grouping, network, draws)

    correction = columns.correction_diagonal()
    if correction is None and network.solved.all():
        correction = network.diagonal[FUNCTION_3] - network.diagonal[FUNCTION_2]
    undecided, all_estimable = network.undecided(), np.isfinite(grouping.own).all()
    return group_table(grouping, network, columns, draws, reference), {
        "term": grouping.term,
        "trait": grouping.trait,
        "groups": len(grouping),
        "clusters": len(np.unique(network.cluster)),
        "poorly_connected": int(np.count_nonzero(network.outsiders() & ~undecided)),
        "undecided": int(np.count_nonzero(undecided)),
        "solved": int(np.count_nonzero(network.solved)),
        "correction_trace": float(np.sum(correction)) if all_estimable and correction is not None else None,
        "agreement": agreement(network, grouping.own),
    }
