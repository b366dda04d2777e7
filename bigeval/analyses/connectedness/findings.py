"""What [connectedness] tells its user."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.analyses.connectedness.assessment import Assessment
from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.request import IDLE_KEYS, Request
from bigeval.analyses.study import Study
from bigeval.data.tables.arrays import from_numpy
from bigeval.errors import counted, some_of
from bigeval.findings import MANY, Findings
from bigeval.job.sections import Connectedness
from bigeval.summary import ConnectednessRow


def comparable(study: Study, settings: Connectedness, groupings: list[Grouping], found: Findings) -> list[Grouping]:
    """Return the groupings that have two groups or more, and say what is left out of them."""
    design, group, covered = study.design, settings.group, {grouping.trait for grouping in groupings}
    if not settings.traits and (rest := [trait.name for trait in design.model.traits if trait.name not in covered]):
        found.note(
            "connectedness-not-measured",
            f"No connectedness for {some_of(rest)}, for want of a genetic term to average.",
        )
    for grouping in groupings:
        name, open_ended = grouping.name, int(np.count_nonzero(np.isnan(grouping.own)))
        if len(grouping) < 2:
            found.warn(
                "connectedness-not-measured",
                f"{name}: no connectedness, since fewer than two levels of {group} have records.",
            )
            continue
        if undated := grouping.groups.undated:
            lacking = f"{name}: {counted(undated, 'record')} with no {settings.by}"
            where = "lie outside the window" if settings.recent else "count for no year"
            found.tell(
                "undated", f"{lacking} {where} of connectedness.", loudly=undated > MANY * grouping.records.sum()
            )
        if grouping.groups.ungrouped:
            found.warn(
                "connectedness-records-left-out",
                f"{name}: connectedness leaves out {counted(grouping.groups.ungrouped, 'record')} with no {group}, "
                f"or in a group where no record has a known {grouping.effects[0].term.columns[0]}.",
            )
        if not grouping.groups.contemporaries:
            found.note(
                "connectedness-ved-empty",
                f"{name}: the levels of the model's main fixed class do not each lie in one {group}, "
                "so VED and CR are left empty.",
            )
        elif open_ended:
            found.warn(
                "connectedness-ved-empty",
                f"{name}: VED and CR are left empty for {counted(open_ended, 'group')} with an effect that is not "
                "estimable. Remove the terms that it is confounded with.",
            )
        if absent := sorted(set(settings.reference) - set(grouping.labels.to_pylist())):
            found.warn(
                "connectedness-reference-absent",
                f"{name}: these reference groups have no record, and do not count: {some_of(absent)}.",
            )
    if not (kept := [grouping for grouping in groupings if len(grouping) > 1]):
        raise study.fault(
            "connectedness.group", f"no trait has records in two levels of {group}. Choose another column."
        )
    return kept


def describe_plan(study: Study, plan: Request, found: Findings) -> None:
    settings, earlier = plan.settings, plan.earlier
    method = {
        "exact": "exact",
        "probing": "by probing, and exact near a limit",
        "monte-carlo": f"pairs from {plan.samples:,} samples, and the status by probing",
    }[plan.method]
    kept = "all pairs" if plan.links is None else f"the {counted(plan.links, 'strongest link')} of each group"
    found.note("connectedness", f"Connectedness by {settings.group}: {method}; {kept}.")
    if unused := [key for key in IDLE_KEYS[plan.method] if key in settings.model_fields_set]:
        found.warn(
            "key-without-effect",
            f"[connectedness] {', '.join(unused)}: not used, since exact values are within reach. "
            'Set method = "monte-carlo" to sample anyway.',
        )
    if study.problem.has_fixed_groups:
        is_confounded = bool(study.estimability.groups.any())
        found.tell(
            "connectedness-parent-groups",
            "Prediction errors include those of the fixed parent groups, measured from the reference group. So r and "
            "CR depend on that choice, and overstate the links if it is poorly estimated. The status does not. For "
            'pairs, judge by PEVD, or set [pedigree] group_type = "random".'
            + " PEVD too is arbitrary between descendants of confounded groups."
            * is_confounded,
            loudly=settings.is_pairwise or is_confounded,
        )
    elif study.design.group_labels:
        found.note(
            "connectedness-parent-groups",
            "All descendants of a random parent group share its error, which raises r without any link by animals. "
            "So links and partners go by r_within, which leaves that error out.",
        )
    if earlier and earlier.differences:
        found.warn(
            "connectedness-settings-changed",
            f"The earlier run had another {' and '.join(earlier.differences)}, which is part of the changes shown.",
        )


def describe_result(done: Assessment, table: pa.Table, result: ConnectednessRow) -> Findings:
    found, name, verdict = Findings(), done.grouping.name, done.verdict

    def largest(flags: pa.ChunkedArray) -> str:
        some = table.filter(flags)
        order = pc.sort_indices(some, [("records", "descending")])
        return some_of(some["group"].take(order[:5]).to_pylist(), len(some))

    years = " in {} to {}".format(*result["years"]) if result["years"] else ""
    counts = f"{result['connected']:,} of {counted(result['groups'], 'group')} connected{years}"
    found.note("connectedness", f"{name}: {counts}, {result['weak']:,} weak, {result['unconnected']:,} unconnected.")
    if count := result["poorly_connected"]:
        why = "weak or unconnected"
        if verdict.settings.is_pairwise:
            why = f"outside the main cluster at a flock correlation of {verdict.settings.threshold:g}"
        found.warn(
            "poorly-connected",
            f"{name}: {counted(count, 'group')} of {result['groups']:,} poorly connected, {why}: "
            f"{largest(table['poorly_connected'])}. Compare their animals with others' with care.",
        )
    if result["at_risk"]:
        found.warn(
            "connectedness-at-risk",
            f"{name}: the links of {counted(result['at_risk'], 'connected group')} are fading: "
            f"{largest(table['at_risk'])}. The table link_sires has advice.",
        )
    if verdict.reference.members.any() and not verdict.is_estimable.all():
        found.warn(
            "connectedness-not-estimable",
            f"{name}: fixed parent groups are confounded with the fixed effects of "
            f"{largest(from_numpy(~verdict.is_estimable))}. These are unconnected, and no part of the reference set. "
            "Merge their parent groups with others, or make the groups random.",
        )
    if verdict.settings.is_pairwise and result["undecided"]:
        found.warn(
            "connectedness-undecided",
            f"{name}: for {counted(result['undecided'], 'group')}, sampling could neither confirm nor rule out a link "
            'to the main cluster. Raise [connectedness] confirm or samples, or set method = "exact" in place of '
            "the keys for sampling.",
        )
    if near := len(verdict.in_doubt()):
        found.warn(
            "connectedness-undecided",
            f"{name}: the status of {counted(near, 'group')} near a limit rests on an estimate, and may be wrong. "
            "Raise [connectedness] confirm.",
        )
    if change := result["change"]:
        found.note(
            "connectedness",
            f"{name}: since the earlier run, {change['new']:,} new, {change['gone']:,} gone, "
            f"{change['newly_poorly_connected']:,} newly poorly connected, "
            f"{change['no_longer_poorly_connected']:,} no longer so.",
        )
    for groups, what in ((result.get("gained"), "gained"), (result.get("lost"), "lost")):
        if groups:
            message = (
                f"{name}: {counted(len(groups), 'group')} {what} the status connected: {some_of(groups, most=20)}."
            )
            found.tell("connectedness-changed", message, loudly=what == "lost")
    return found
