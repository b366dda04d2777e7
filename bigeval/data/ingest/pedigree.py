"""Imports a pedigree: checked, numbered so that parents come first, and with exact inbreeding."""

import numpy as np

from bigeval.data.ingest.inbreeding import inbreeding
from bigeval.data.ingest.near_misses import report_near_misses
from bigeval.data.ingest.pedigree_faults import NO_ROW, Lineage, resolve_lineage
from bigeval.data.ingest.pedigree_rows import PedigreeRows, read_rows
from bigeval.data.ingest.placeholders import report_placeholders
from bigeval.data.ingest.sources import Input
from bigeval.data.store.dataset import renumbered
from bigeval.data.store.labels import UNKNOWN, LabelCoder
from bigeval.data.store.part import Part, PartWriter
from bigeval.errors import InputError, counted, some_of, toml_list
from bigeval.findings import MANY, Findings
from bigeval.job.schema import PedigreeSection
from bigeval.kernels.sorting import order_by_tier_and_dam
from bigeval.runtime.memory_plan import Limit
from bigeval.runtime.threads import ahead

_NOT_STORED = {"inbreeding", "group_type", "group_variance", "groups_in_records", "gamma", "unrelated_base"}


def pedigree_key(source: Input, settings: PedigreeSection, revision: int) -> str:
    return source.key(revision, settings.model_dump(exclude=_NOT_STORED))


def import_pedigree(source: Input, settings: PedigreeSection, writer: PartWriter, budget: Limit, threads: int) -> Part:
    found = Findings()
    rows = read_rows(source, settings, budget, threads, found)
    lineage = resolve_lineage(rows, settings.repair, found)
    animals, groups, parents_of_unlisted = rows.animals, rows.groups, rows.parents_of_unlisted
    variances = None if rows.variances is None else _given_variances(rows, rows.variances, lineage, found)
    checked = rows.births.report(lineage.row, lineage.parents, animals, found)
    facts = {"parents_of_unlisted": parents_of_unlisted, "birth_columns": checked}
    years = rows.births.years() if (lineage.row == NO_ROW).any() else None
    del rows  # from here on, each large array is freed as soon as it has served
    _report_unlisted(source.name, animals, lineage, found)
    report_placeholders(source.name, animals, lineage, years, found)
    del years
    if settings.kind == "sire-dam" and not settings.selfing:
        _report_both_sexes(source.name, animals, lineage, found)

    generations = int(lineage.generation.max()) + 1
    order = _solving_order(lineage)
    writer.write_labels("animals", ahead(animals.batches(order), threads))
    writer.write_labels("groups", groups.batches())
    text_bytes = animals.text_bytes
    del animals
    sire, dam = _renumbered(lineage.parents, order)
    if variances is not None:
        writer.write_array("mendelian_variance", variances[order], "animal")
    del lineage, order, variances
    writer.write_array("sire", sire, "animal")
    writer.write_array("dam", dam, "animal")
    coefficients = inbreeding(sire, dam, dam_share=settings.dam_share, threads=threads)
    writer.write_array("inbreeding", coefficients, "animal")

    if len(groups) and (ungrouped := int((sire == UNKNOWN).sum() + (dam == UNKNOWN).sum())):
        found.note(
            "parents-ungrouped", f"{source.name}: {counted(ungrouped, 'unknown parent')} in no group, with mean zero."
        )
    found.counts |= {
        "pedigree_animals": len(sire),
        "generations": generations,
        "mean_inbreeding": float(coefficients.mean()),
    }
    return writer.finish(source.facts(found, animals=len(sire), text_bytes=text_bytes, **facts))


def _given_variances(rows: PedigreeRows, by_row: np.ndarray, lineage: Lineage, found: Findings) -> np.ndarray:
    """Return each animal's variance of Mendelian sampling, or NaN where it is left to be computed."""
    variances = np.where(lineage.row == NO_ROW, np.nan, by_row.take(lineage.row, mode="clip"))
    differs = (rows.animal != UNKNOWN) & ~np.isnan(by_row) & (by_row != variances[rows.animal])
    for faulty, problem in (
        ((by_row <= 0) | (by_row > 2), "is no share of the genetic variance. Give one above 0, and at most 2"),
        (differs, "differs from that of the animal's first row. Keep one row"),
    ):
        for row in np.flatnonzero(faulty)[:1]:
            raise InputError(
                f"{rows.table.locate([row])[0]}: the Mendelian variance {by_row[row]:g} {problem}.",
                code="value-out-of-range",
            )
    if lacking := int(np.isnan(variances).sum()):
        found.note(
            "mendelian-variance-computed",
            f"{rows.table.name}: computed the Mendelian variance of {counted(lacking, 'animal')}.",
        )
    return variances


def _solving_order(lineage: Lineage) -> np.ndarray:
    """Parents come first, by generation and sires before dams, so that passes find them close together in the
    cache. The animals with no progeny, which are most, then depend on nothing that follows: threads share them."""
    sire, dam = lineage.parents
    tier = np.full(len(sire), 2 * lineage.generation.max() + 2, np.int32)
    for later, parent in ((1, dam), (0, sire)):
        known = parent[parent >= 0]
        tier[known] = 2 * lineage.generation[known] + later
    sizes, order = np.bincount(tier), np.empty(len(sire), np.int32)
    order_by_tier_and_dam(dam, tier, np.cumsum(sizes) - sizes, order)
    return order


def _renumbered(parents: list[np.ndarray], order: np.ndarray) -> list[np.ndarray]:
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=np.int32)
    return [renumbered(by_animal[order], position) for by_animal in parents]


def _report_unlisted(name: str, animals: LabelCoder, lineage: Lineage, found: Findings) -> None:
    unlisted = np.flatnonzero(lineage.row == NO_ROW).astype(np.int32)
    found.counts["unlisted_parents"] = len(unlisted)
    if len(unlisted):
        found.tell(
            "parents-unlisted",
            f"{name}: added as founders {counted(len(unlisted), 'parent')} with no row, "
            f"{len(unlisted) / len(animals):.1%} of all animals: "
            f"{some_of(animals.names(unlisted[:5]), len(unlisted))}.",
            loudly=len(unlisted) > MANY * len(animals),
        )
    report_near_misses(animals, unlisted, f"parents in {name}", found)


def _report_both_sexes(name: str, animals: LabelCoder, lineage: Lineage, found: Findings) -> None:
    used = np.zeros((2, len(animals)), bool)
    for role, parent in zip(used, lineage.parents, strict=True):
        role[parent[parent >= 0]] = True
    both = np.flatnonzero(used[0] & used[1])
    found.counts["both_sire_and_dam"] = len(both)
    if len(both):
        codes = animals.names(both[lineage.row[both] == NO_ROW][:20])
        placeholder = f" If those without a row stand for unknown parents, set [data] missing = {toml_list(codes)}."
        found.warn(
            "both-sire-and-dam",
            f"{name}: {counted(len(both), 'animal')} used as both sire and dam: "
            f"{some_of(animals.names(both[:5]), len(both))}. The pedigree is used as it stands. Check these "
            "IDs, or set [pedigree] selfing = true if one parent can be either." + placeholder * bool(codes),
        )
