"""Gives a job's metafounders their Γ, and keeps the Mendelian variances that follow from it in the store."""

from dataclasses import replace

import numpy as np

from bigeval.data.genotypes.markers import HALF, Markers, declare_products
from bigeval.data.ingest.matrices import import_matrix
from bigeval.data.ingest.sources import Input, read_options
from bigeval.data.store.dataset import Dataset
from bigeval.data.store.part import Part, PartWriter
from bigeval.data.store.store import Store, content_key
from bigeval.data.tables.arrays import string_array
from bigeval.errors import InputError, counted, some_of
from bigeval.findings import Findings
from bigeval.job.factors import ANIMALS
from bigeval.job.job import Job
from bigeval.job.model import Model
from bigeval.job.schema import ESTIMATE, FileFormat
from bigeval.job.variances import Variances, describe_matrix
from bigeval.mme.fingerprint import fingerprint
from bigeval.relationship.ancestry import Ancestry
from bigeval.relationship.gamma_estimate import estimate_gamma
from bigeval.relationship.genomic import genotyped_animals
from bigeval.relationship.metafounders import variance_scale, why_inadmissible, with_gamma
from bigeval.relationship.pedigree import Pedigree, load_pedigree, read_gamma
from bigeval.runtime.memory import MB
from bigeval.runtime.memory_plan import Limit, total
from bigeval.runtime.threads import Threads
from bigeval.summary import Summary

_KIND = "metafounders"
_WEAKLY_INFORMED = 0.9
_UNLIKE = 0.1
_MOST_SHOWN = 8

Given = tuple[list[str] | None, np.ndarray]  # with no labels, it is for the one metafounder that there is


def given_gamma(job: Job, store: Store) -> Given | None:
    """Return None if there is nothing to read. Its faults are found before a long import."""
    settings = job.settings.pedigree
    labels: list[str] | None
    if settings.gamma is None or settings.gamma == ESTIMATE:
        return None
    if isinstance(settings.gamma, str):
        labels, gamma = _read_file(job, store)
    else:
        labels, gamma = settings.groups or None, np.array(settings.gamma, float)
        if len(set(settings.groups)) < len(settings.groups):
            raise job.origin.fault(("pedigree", "groups"), "a label is there twice, so gamma has no order. Remove one.")
        if len(gamma) != max(len(settings.groups), 1):
            raise _fault(
                job,
                f"it has {counted(len(gamma), 'row')}, and [pedigree] groups lists {len(settings.groups)}. Give a row "
                "for each, in that order, or name a file with labels.",
            )
    if why := why_inadmissible(gamma, labels or ["the metafounder"]):
        raise _fault(job, why)
    return labels, (gamma + gamma.T) / 2


def with_metafounders(
    job: Job,
    given: Given | None,
    dataset: Dataset,
    weights: np.ndarray | None,
    store: Store,
    limit: Limit,
    threads: int,
    found: Findings,
) -> Dataset:
    if job.settings.pedigree.group_type != "metafounder" or not dataset.pedigree:
        return dataset
    key = content_key(fingerprint(replace(dataset, matrices={}), given, weights))
    part = store.derived(_KIND, key, lambda writer: _relate(job, given, dataset, weights, writer, limit, threads))
    found.publish(Findings.from_json(part.facts["findings"]))
    return replace(dataset, metafounders=part)


def on_related_base(
    job: Job, model: Model, dataset: Dataset, variances: Variances, earlier: Summary | None, found: Findings
) -> Variances:
    """Related founders vary less among themselves, so the variance that multiplies A(Γ) is larger."""
    if not dataset.metafounders:
        return variances
    k, names = variance_scale(read_gamma(dataset.metafounders)[1]), set(model.genetic_matrices) & set(variances)
    if not job.settings.pedigree.unrelated_base:
        found.note(
            "metafounders",
            f"Genetic variances multiply A(Γ) as they are. The variance within the base is {k:.4g} times as much. "
            "If they were estimated without metafounders, set [pedigree] unrelated_base = true.",
        )
        return variances
    if not names or (earlier and "gamma" in earlier and not names <= job.settings.variances.keys()):
        why = (
            "the earlier run's variances are those of its metafounders already"
            if names
            else "no genetic variance is given"
        )
        raise job.origin.fault(("pedigree", "unrelated_base"), f"{why}. Remove this.")
    found.note("metafounders", f"Genetic variances are divided by {k:.4g}, for the related base of the metafounders.")
    return variances | {name: variances[name] / k for name in names}


def _fault(job: Job, problem: str) -> InputError:
    return job.origin.fault(("pedigree", "gamma"), problem, code="gamma-inadmissible")


def _read_file(job: Job, store: Store) -> tuple[list[str], np.ndarray]:
    source = Input(
        job.table_at(("pedigree", "gamma"), job.settings.pedigree.gamma),
        read_options(job, "relationships", FileFormat()),
    )
    with store.opened(), store.writing("matrix", "gamma") as writer:
        part = import_matrix(source, False, writer)
        labels, rows, columns = part.labels("levels").to_pylist(), part.read_array("row"), part.read_array("column")
        gamma = np.zeros((len(labels),) * 2)
        gamma[rows, columns] = gamma[columns, rows] = part.read_array("value")
        store.discard(part.url)
    return labels, gamma


def _relate(
    job: Job,
    given: Given | None,
    dataset: Dataset,
    weights: np.ndarray | None,
    writer: PartWriter,
    limit: Limit,
    threads: int,
) -> Part:
    limit.require(
        150 * dataset.level_count(ANIMALS) + 100 * MB, "Relating the metafounders", labels=dataset.level_count(ANIMALS)
    )
    pedigree, found = load_pedigree(dataset, job.settings.pedigree), Findings()
    if not pedigree.groups:
        raise job.origin.fault(("pedigree", "group_type"), "no animal has a metafounder as a parent. Remove this.")
    gamma = (
        _chosen(job, given, pedigree, found) if given else _estimated(dataset, pedigree, weights, limit, threads, found)
    )
    if loose := int(
        np.count_nonzero(pedigree.sire[pedigree.groups :] < 0) + np.count_nonzero(pedigree.dam[pedigree.groups :] < 0)
    ):
        found.warn(
            "parents-without-metafounder",
            f"{counted(loose, 'unknown parent')} in no metafounder, taken as unrelated to all, which fits neither Γ "
            "nor "
            "G. Give every unknown parent a metafounder, and every recorded or genotyped animal a row in the pedigree.",
        )
    if pedigree.groups <= _MOST_SHOWN:
        found.note("metafounders", describe_matrix("gamma", pedigree.group_labels, gamma))
    related = with_gamma(pedigree, gamma, threads)
    assert related.inbreeding
    if given and dataset.genotypes:
        _compare_with_g(dataset, related, weights, found)
    writer.write_labels("groups", [string_array(pedigree.group_labels)])
    writer.write_array("gamma", gamma.ravel(), "element")
    writer.write_array("precision", related.precision[pedigree.groups :], "animal")
    writer.write_array("inbreeding", related.inbreeding(), "animal")
    return writer.finish({"findings": found.as_json()})


def _chosen(job: Job, given: Given, pedigree: Pedigree, found: Findings) -> np.ndarray:
    labels, used = given[0] or pedigree.group_labels[:1], pedigree.group_labels
    if lacking := [label for label in used if label not in labels]:
        raise _fault(job, f"it lacks the pedigree's {some_of(lacking)}. Name a file with a labelled row for each.")
    if unused := [label for label in labels if label not in used and label not in job.settings.pedigree.groups]:
        found.note("groups-unused", f"No animal descends from these metafounders of gamma: {some_of(unused)}.")
    return given[1][np.ix_(*[[labels.index(label) for label in used]] * 2)]


def _compare_with_g(dataset: Dataset, related: Pedigree, weights: np.ndarray | None, found: Findings) -> None:
    """G is not tuned, so Γ alone must bring the two to one level."""
    assert dataset.genotypes
    means = np.zeros((related.size, 1))
    means[related.groups + genotyped_animals(dataset)] = 1 / dataset.genotypes.facts["animals"]
    by_pedigree = float(np.vdot(means, related.multiply(means)))
    by_markers = float(np.square(Markers(dataset.genotypes, HALF, Threads(), 0, weights).column_means).sum())
    if abs(by_pedigree - by_markers) > _UNLIKE:
        found.warn(
            "gamma-unlike-g",
            f"The genotyped animals' mean relationship is {by_pedigree:.2f} under Γ, and {by_markers:.2f} by their "
            'markers, which biases them against the others. Γ must come from the same markers: set gamma = "estimate".',
        )


def _estimated(
    dataset: Dataset, pedigree: Pedigree, weights: np.ndarray | None, limit: Limit, threads: int, found: Findings
) -> np.ndarray:
    assert dataset.genotypes
    rows = pedigree.groups + genotyped_animals(dataset)
    needed = 150 * pedigree.size + 32 * pedigree.groups * (len(rows) + dataset.genotypes.facts["markers"])
    needed += total([Ancestry(pedigree, rows).declare(), declare_products(dataset.genotypes, threads)]) + 100 * MB
    limit.require(needed, "Estimating gamma", labels=pedigree.size)
    estimate = estimate_gamma(
        pedigree, rows, Markers(dataset.genotypes, HALF, Threads(threads), limit.free - needed, weights)
    )
    found.note("metafounders", f"Γ of {counted(pedigree.groups, 'metafounder')} is estimated from the genotypes.")
    if weak := [
        label for label, share in zip(pedigree.group_labels, estimate.informed, strict=True) if share < _WEAKLY_INFORMED
    ]:
        found.warn(
            "gamma-weakly-informed",
            f"Few genotyped animals descend from {some_of(weak)}, whose relationships are therefore drawn towards "
            "those "
            "typical of the other metafounders. Merge them with similar ones, or give [pedigree] gamma.",
        )
    if not estimate.is_settled:
        found.warn(
            "gamma-weakly-informed", "The estimate of Γ had not settled when its rounds ended. Merge metafounders."
        )
    return estimate.gamma
