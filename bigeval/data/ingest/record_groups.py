"""The parent group that stands for a record's unknown dam or sire, and whose effect the record takes instead."""

import numpy as np

from bigeval.data import tables
from bigeval.data.ingest.pedigree_rows import names_a_group
from bigeval.data.store.dataset import group_code
from bigeval.data.store.labels import UNKNOWN, LabelCoder, known_animals
from bigeval.data.store.part import Part
from bigeval.job.factors import Factor
from bigeval.job.schema import PedigreeSection


class RecordGroups:
    def __init__(self, pedigree: Part, settings: PedigreeSection, factors: list[Factor]) -> None:
        self._settings, self.coder = settings, LabelCoder.of(pedigree.label_batches("groups"), 0)
        # The last entry is for the animals that the pedigree lacks.
        self._parents = {
            role: np.append(pedigree.read_array(role), np.int32(unlisted))
            for role, unlisted in zip(("sire", "dam"), pedigree.facts["parents_of_unlisted"], strict=True)
            if any(factor.parent and factor.parent[0] == role for factor in factors)
        }

    def codes(self, factor: Factor, batch: tables.Batch, animals: np.ndarray | None) -> np.ndarray:
        """A group that the record names wins over the one in the pedigree row of its animal."""
        labels = batch.text[factor.columns[0]]
        is_named = names_a_group(labels, self._settings)
        codes = self.coder.encode(labels, is_named, insert=False)
        if factor.parent and animals is not None:
            parents = self._parents[factor.parent[0]].take(animals, mode="clip")
            inherits = ~known_animals(labels) & (animals >= 0) & (parents < UNKNOWN)
            codes[inherits] = group_code(parents[inherits])
        return codes
