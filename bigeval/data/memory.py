"""The memory of an import."""

import numpy as np

from bigeval.data.genotypes.pairs import PANEL_MARKERS
from bigeval.data.store.dataset import Dataset
from bigeval.runtime.memory import MB
from bigeval.runtime.memory_plan import Array, Limit, allowance, total


def declare_batches(rows: int) -> Array:
    """Those in flight while a file is read or written."""
    return allowance("batches of a file", min(100 * MB, 250 * rows))


def declare_labels(labels: int, text_bytes: int, rows: int = 0, *, with_parents: bool = False) -> list[Array]:
    """The peak while labels are coded: text and starts (twice while they grow), the table, and sort counts."""
    return [
        declare_batches(max(labels, rows)),
        allowance("IDs and levels", 2 * text_bytes + (28 + 12 * with_parents) * labels),
    ]


def require_labels(limit: Limit, labels: int, text_bytes: int, *, with_parents: bool = False) -> None:
    limit.require(total(declare_labels(labels, text_bytes, with_parents=with_parents)), "The import", labels=labels)


def declare_genotypes(animals: int, markers: int) -> list[Array]:
    """The panel for comparing animals, and the labels."""
    panel = Array("quality control of genotypes", (animals, min(markers, PANEL_MARKERS) // 2 + 300), np.uint8)
    return [declare_batches(animals * markers // 32), panel, allowance("IDs and levels", 200 * markers)]


def declare_import(dataset: Dataset) -> list[Array]:
    """The files are imported one after another."""
    labels = sum(level_set["count"] for level_set in dataset.records.facts["level_sets"].values())
    steps = [declare_labels(labels, dataset.records.facts["text_bytes"], dataset.record_count)]
    if part := dataset.pedigree:
        steps.append(declare_labels(part.facts["animals"], part.facts["text_bytes"], with_parents=True))
    if part := dataset.genotypes:
        read = part.facts["findings"]["counts"]
        steps.append(declare_genotypes(read["genotypes_read"], read["markers_read"]))
    return max(steps, key=total)
