"""What an evaluation knew of newly genotyped animals: from their own rows, or else through their parents."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.data.ingest.pedigree import import_pedigree
from bigeval.data.ingest.sources import Input
from bigeval.data.store.dataset import group_code
from bigeval.data.store.labels import UNKNOWN, LabelCoder
from bigeval.data.store.part import Part
from bigeval.data.store.store import Store
from bigeval.data.tables import ReadOptions
from bigeval.data.tables.arrays import from_numpy, to_floats, to_mask
from bigeval.errors import InputError
from bigeval.job.schema import PedigreeSection
from bigeval.results.prediction_parts import TABLE, Parts, columns_of
from bigeval.results.reader import FLAG, NUMBER, TEXT, read_batches
from bigeval.runtime.memory import default_budget
from bigeval.runtime.memory_plan import Limit
from bigeval.summary import Summary


def import_parents(source: Path, summary: Summary, store: Store) -> Part:
    """The file is read as the evaluation's pedigree was, with any named group as a parent like another."""
    if (keys := summary["prediction"]["pedigree"]) is None:
        raise InputError(
            "--pedigree has no effect, since the evaluation had no pedigree. Leave it out.", code="job-key"
        )
    with store.writing("pedigree", "") as writer:
        given = Input(source, ReadOptions("pedigree"))
        return import_pedigree(given, PedigreeSection(**keys), writer, Limit(default_budget()), 1)


class Relatives:
    """Reliabilities are those of the effects, and then of the merits. They are NaN where the run has none."""

    def __init__(self, results: Path, summary: Summary, pedigree: Part | None) -> None:
        self._files = {Path(name).stem: results / name for name in summary["files"]}
        self._effects, self._merits = (
            len(summary["prediction"]["effects"]),
            [each["name"] for each in summary.get("merits", [])],
        )
        self._width = len(columns_of(self._effects)) + self._effects + len(self._merits)
        self._dam_share = PedigreeSection(**summary["prediction"]["pedigree"] or {}).dam_share
        self.has_reliabilities, self._pedigree = "reliability" in summary, pedigree
        if pedigree:
            self._labels = pedigree.labels("animals").combine_chunks()
            self._parents = pedigree.read_array("sire"), pedigree.read_array("dam")

    def of(self, ids: pa.Array) -> tuple[Parts, np.ndarray]:
        """Return their parts, and how many parents of each the evaluation reaches. -1 means the animal itself."""
        parts, is_found = self._looked_up(ids)
        reached, new = np.where(is_found, -1, 0), np.flatnonzero(~is_found)
        codes = np.full(len(new), UNKNOWN)
        if self._pedigree and len(new):
            codes = _places(ids.take(from_numpy(new)), self._labels)
        mendelian, parents = np.ones(len(new)), []
        for role, share in enumerate((0.5, self._dam_share)):
            parents.append(Parts(np.zeros((len(new), self._width)), self._effects))
            if (codes >= 0).any():
                parent = np.where(codes >= 0, self._parents[role][codes], UNKNOWN)
                is_animal, is_reached = self._fill(parent, parents[-1])
                mendelian -= share**2 * is_animal
                reached[new] += is_reached
        parts.values[new] = parents[0].mated(parents[1], self._dam_share, mendelian).values
        if not self.has_reliabilities:
            parts.reliabilities[:] = np.nan
        return parts, reached

    def _fill(self, codes: np.ndarray, out: Parts) -> tuple[np.ndarray, np.ndarray]:
        """Give some parents their parts. Flag those that are animals, and those that the evaluation reaches."""
        assert self._pedigree
        is_animal, is_reached = codes >= 0, np.zeros(len(codes), bool)
        if is_animal.any():
            distinct, places = np.unique(codes[is_animal], return_inverse=True)
            ids = self._labels.take(from_numpy(distinct))
            (parts, reached), (named, is_group) = self.of(ids), self._looked_up(ids, groups=True)
            is_group &= reached == 0
            parts.values[is_group] = named.values[is_group]
            out.values[is_animal], is_reached[is_animal] = parts.values[places], ((reached != 0) | is_group)[places]
            is_animal[is_animal] = ~is_group[places]
        if (grouped := codes < UNKNOWN).any():
            parts, is_found = self._looked_up(self._pedigree.labels("groups").combine_chunks(), groups=True)
            out.values[grouped], is_reached[grouped] = (
                each[group_code(codes[grouped])] for each in (parts.values, is_found)
            )
        return is_animal, is_reached

    def _looked_up(self, ids: pa.Array, *, groups: bool = False) -> tuple[Parts, np.ndarray]:
        names, is_found = columns_of(self._effects), np.zeros(len(ids), bool)
        parts = Parts(np.zeros((len(ids), self._width)), self._effects)
        for rows, places, batch in self._rows(TABLE, ids, {"is_group": FLAG} | dict.fromkeys(names, NUMBER), groups):
            own = to_mask(batch["is_group"])[rows] == groups
            parts.values[places[own], : len(names)] = np.column_stack(
                [to_floats(batch[name])[rows[own]] for name in names]
            )
            is_found[places[own]] = True
        if self.has_reliabilities and not groups:
            seen = 0  # an animal's rows follow each other, in the order of the effects
            for rows, places, batch in self._rows("animals", ids, {"reliability": NUMBER}):
                parts.reliabilities[places, (seen + rows) % self._effects] = to_floats(batch["reliability"])[rows]
                seen += len(batch)
            for rows, places, batch in (
                self._rows("merits", ids, {"name": TEXT, "reliability": NUMBER}) if self._merits else ()
            ):
                merits = _places(batch["name"], pa.array(self._merits))[rows]
                parts.reliabilities[places, self._effects + merits] = to_floats(batch["reliability"])[rows]
        return parts, is_found

    def _rows(
        self, table: str, ids: pa.Array, columns: dict[str, pa.DataType], only_first: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray, pa.RecordBatch]]:
        """Yield each batch of a table, with the rows that have one of the IDs, and which."""
        coder = LabelCoder.of([ids], len(ids))
        try:
            for batch in itertools.islice(
                read_batches(self._files[table], {"animal": TEXT} | columns), 1 if only_first else None
            ):
                places = coder.encode(batch["animal"], insert=False)
                yield np.flatnonzero(places >= 0), places[places >= 0], batch
        except (OSError, KeyError, pa.ArrowException) as error:
            raise InputError(
                f"Cannot read the table {table} of the results: {error}. Run its job again.", code="earlier-results"
            ) from None


def _places(labels: pa.Array, among: pa.Array) -> np.ndarray:
    return np.from_dlpack(pc.index_in(labels, among).fill_null(UNKNOWN)).astype(np.int64)
