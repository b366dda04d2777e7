"""Runs [connectedness] for every trait, and gathers its tables, summary and findings."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.analyses.connectedness import explore, findings
from bigeval.analyses.connectedness.advice import advise
from bigeval.analyses.connectedness.assessment import Assessment, assess
from bigeval.analyses.connectedness.change import GROUP_TABLE
from bigeval.analyses.connectedness.columns import MOST_OTHERS
from bigeval.analyses.connectedness.diagnostics import Diagnostics
from bigeval.analyses.connectedness.group_table import group_table, year_table
from bigeval.analyses.connectedness.grouping import build_grouping
from bigeval.analyses.connectedness.links import declare_links
from bigeval.analyses.connectedness.means import MATRICES, ROWS, exact_tolerance
from bigeval.analyses.connectedness.models import compare_models, describe_functions
from bigeval.analyses.connectedness.network import declare_network
from bigeval.analyses.connectedness.pair_table import PAIR_COLUMNS, PairTable
from bigeval.analyses.connectedness.parent_groups import GroupErrors, random_group_equations
from bigeval.analyses.connectedness.probing import CLASSES
from bigeval.analyses.connectedness.request import Request
from bigeval.analyses.connectedness.verdict import STATUSES
from bigeval.analyses.study import Study
from bigeval.data.memory import declare_batches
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
    others = min(MOST_OTHERS, design.fixed_size)
    years = max(len(each.window.years) if each.window else 1 for each in request.groups)
    rows, records = design.blocks[0].rows, problem.dataset.record_count
    held = [
        entries * (1 + 3.5 / MATRICES),  # with partners and strengths, and their sorting
        entries * (12 * (request.method == "probing")),
        Array("connectedness", (2 * CLASSES, ROWS, most)) * 3,  # probes or sets
        Array("links by parents", (records + most * 4 * years,)) * 2,
        allowance("links by parents", min(40 * MB, 40 * most**2)),  # a batch of ties
        panel * (1 + 8 / MATRICES),  # with the ranks of its elements
        explore.declare_draws(samples, most + of_groups) * 2,  # while a checkpoint is read
        Array("connectedness", (most, 150 + 4 * others)),
        Array("connectedness", (of_groups, of_groups + sum(counts))) * 2,
        allowance("connectedness", min(20 * MB, most**2 * (500 + 200 * samples))),  # a batch of pairs
    ]
    animals = Array("common parents", (rows + records,)) * 3
    # Links are traced while no solve runs, mostly in the place of its vectors.
    tracing = max(0, declare_links(records, rows).nbytes - 7 * 8 * design.size)
    return Needs(
        held=held,
        kept=[Array("connectedness", (sum(counts), 80 + 8 * years))],
        per_process=[Array("connectedness", (rows,), np.int32), allowance("links by parents", tracing)],
        writing=[animals, declare_batches(most**2) * 0.1, allowance("the report", sum(counts) * (2000 + 150 * years))],
        per_task=declare_draw(problem) if samples else (),
        per_column=[Array("connectedness", (design.size,)) * (1 + bool(samples))],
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
    columns = {"exact": most, "probing": 3 * CLASSES, "monte-carlo": settings.confirm + CLASSES}[request.method]
    solves += sum(min(len(each), columns) * each.solves for each in groupings)
    problem = choose_engine(study.runner, study.problem, solves, tolerance=exact_tolerance(study.problem, most))
    pairs, results, assessed = PairTable(study.problem, study.runner.scratch), list[ConnectednessRow](), []
    tables: dict[str, list[pa.Table]] = {GROUP_TABLE: [], "connectedness_years": [], "link_sires": []}
    group_errors = GroupErrors(study.runner, problem, groupings)
    of_traits = {grouping.trait: grouping for grouping in groupings}
    begun = {name: Diagnostics(study, problem, grouping, scales) for name, grouping in of_traits.items()}
    everywhere = len(np.unique(np.concatenate([groups.levels for groups in request.groups])))
    for start in range(0, len(groupings), at_once):
        some = groupings[start : start + at_once]
        drawn = explore.sample_means(study, problem, some, group_errors, samples, settings.seed)
        for grouping, draws in zip(some, drawn, strict=True):
            done = assess(study, problem, request, grouping, group_errors, draws)
            pairs.add(grouping, done.network, draws)
            remedies, sires = advise(
                study, study.runner.equations(problem), grouping, done.verdict, begun[grouping.trait].random
            )
            table = group_table(done.grouping, done.network, done.columns, draws, done.verdict, remedies)
            result = _describe(done, table, everywhere)
            if earlier:
                table, changes = earlier.compare(grouping, table)
                result |= changes
            study.found.publish(findings.describe_result(done, table, result))
            for parts, part in zip(tables.values(), (table, year_table(grouping, done.verdict), sires), strict=True):
                parts.append(part)
            results.append(result)
            assessed.append(done.grouping)
            del done
        del drawn, draws
    diagnostics = {name: each.finish() for name, each in begun.items()}
    for grouping, result in zip(assessed, results, strict=True):
        result |= diagnostics[grouping.trait]
        result |= compare_models(study, problem, grouping, request.models, result, exact=request.method == "exact")
    summary: ConnectednessSummary = {
        "group": ":".join(problem.design.model.connected),
        "method": request.method,
        "samples": samples or None,
        "by": settings.by,
        "recent": settings.recent,
        "max_bias_share": settings.max_bias_share,
        "max_se": settings.max_se,
        "pairwise": settings.is_pairwise,
        "threshold": settings.threshold,
        "reference": sorted(set(settings.reference)),
        "all_pairs": request.links is None,
        "results": results,
    }
    if settings.by is None:
        del tables["connectedness_years"]
    whole = {name: Table.of(pa.concat_tables(parts)) for name, parts in tables.items()}
    return Result({"connectedness": summary}, {"connectedness": Table(PAIR_COLUMNS, pairs.batches()), **whole})


def _describe(done: Assessment, table: pa.Table, everywhere: int) -> ConnectednessRow:
    """`everywhere` counts the groups of all traits."""
    grouping, verdict, window = done.grouping, done.verdict, done.grouping.groups.window
    connected, weak, unconnected = np.bincount(verdict.status(), minlength=len(STATUSES)).tolist()
    at_risk, is_pairwise = verdict.at_risk(), verdict.settings.is_pairwise
    described: ConnectednessRow = {
        "term": grouping.term,
        "trait": grouping.trait,
        "groups": len(grouping),
        "years": window.years[[max(window.first, 0), window.last]].tolist() if window else None,
        "connected": connected,
        "weak": weak,
        "unconnected": unconnected,
        "at_risk": None if at_risk is None else int(at_risk.sum()),
        "not_recorded": everywhere - len(grouping),
        "clusters": pc.max(table["cluster"]).as_py(),
        "poorly_connected": pc.sum(table["poorly_connected"], min_count=0).as_py(),
        "undecided": table["poorly_connected"].null_count if is_pairwise else len(verdict.in_doubt()),
        "solved": int(np.count_nonzero(done.network.solved | verdict.network.solved)),
        "change": None,
    }
    return described | describe_functions(grouping, done.network, done.columns)
