"""What [connectedness] tells its user."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.analyses.connectedness.grouping import Grouping, group_effects
from bigeval.analyses.connectedness.request import SAMPLING_KEYS, Request
from bigeval.analyses.study import Study
from bigeval.errors import counted, some_of
from bigeval.findings import Findings, note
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
        if grouping.ungrouped:
            found.warn(
                "connectedness-records-left-out",
                f"{name}: connectedness leaves out {counted(grouping.ungrouped, 'record')} with no {group}, "
                f"or in a group where no record has a known {grouping.effects[0].term.columns[0]}.",
            )
        if grouping.effects[0].trait not in group_effects(design):
            found.note(
                "connectedness-ved-empty",
                f"{name}: {group} is not a fixed class of the model, so VED and CR are left empty.",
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
    method = f"{plan.samples:,} samples, with links confirmed exactly" if plan.samples else "exact"
    kept = "all pairs" if plan.links is None else f"the {counted(plan.links, 'strongest link')} of each group"
    found.note("connectedness", f"Connectedness by {settings.group}: {method}; {kept}.")
    if not plan.samples and (unused := [key for key in SAMPLING_KEYS if key in settings.model_fields_set]):
        found.warn(
            "key-without-effect",
            f"[connectedness] {', '.join(unused)}: not used, since exact values are within reach. "
            'Set method = "monte-carlo" to sample anyway.',
        )
    if study.problem.has_fixed_groups:
        found.warn(
            "connectedness-parent-groups",
            "Prediction errors include those of the fixed parent groups, measured from the reference group. So r, CR "
            "and the clusters depend on that choice, and overstate the links if it is poorly estimated. Judge by "
            'PEVD, or set [pedigree] group_type = "random".'
            + " PEVD too is arbitrary between descendants of confounded groups."
            * bool(study.estimability.groups.any()),
        )
    elif study.design.group_labels:
        found.note(
            "connectedness-parent-groups",
            "All descendants of a random parent group share its error, which raises r without any link by animals. "
            "So links, partners and clusters go by r_within, which leaves that error out.",
        )
    if earlier and earlier.differences:
        found.warn(
            "connectedness-settings-changed",
            f"The earlier run had another {' and '.join(earlier.differences)}, which is part of the changes shown.",
        )


def describe_result(name: str, threshold: float, table: pa.Table, result: ConnectednessRow) -> Findings:
    counts = f"{counted(result['groups'], 'group')} in {counted(result['clusters'], 'cluster')}"
    found = Findings([note("connectedness", f"{name}: {counts}, linked at a flock correlation of {threshold:g}.")])
    if count := result["poorly_connected"]:
        poor = table.filter(table["poorly_connected"])
        largest = poor["group"].take(pc.sort_indices(poor, [("records", "descending")])[:5]).to_pylist()
        found.warn(
            "poorly-connected",
            f"{name}: {counted(count, 'group')} of {result['groups']:,} poorly connected, outside the main cluster: "
            f"{some_of(largest, count)}. Compare their animals with others' with care.",
        )
    if result["undecided"]:
        found.warn(
            "connectedness-undecided",
            f"{name}: for {counted(result['undecided'], 'group')}, sampling could neither confirm nor rule out a link "
            'to the main cluster. Raise [connectedness] confirm or samples, or set method = "exact" in place of '
            "the keys for sampling.",
        )
    if change := result["change"]:
        found.note(
            "connectedness",
            f"{name}: since the earlier run, {change['new']:,} new, {change['gone']:,} gone, "
            f"{change['newly_poorly_connected']:,} newly poorly connected, "
            f"{change['no_longer_poorly_connected']:,} no longer so.",
        )
    return found
