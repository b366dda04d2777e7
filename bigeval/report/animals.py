"""The distributions of breeding values and reliabilities, and the top animals, from one pass over the table."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from bigeval.data.tables.arrays import from_numpy, to_floats
from bigeval.report import charts
from bigeval.report.curves import curve_blocks
from bigeval.report.distribution import Distribution
from bigeval.report.merits import merit_tables
from bigeval.report.page import Bar, Figure, Section, Table, effect_name, first_of, label, number
from bigeval.report.run import Run
from bigeval.results.reader import CODED, NUMBER
from bigeval.results.tables import ANIMAL_COLUMNS
from bigeval.summary import BaseSummary

_TOP, _MOST_EFFECTS, _MOST_PLOTTED = 10, 60, 4
_COLUMNS = {field.name: field.type for field in ANIMAL_COLUMNS} | {"term": CODED, "trait": CODED, "reliability": NUMBER}


@dataclass
class _Effect:
    ebv: Distribution = field(default_factory=Distribution)
    reliability: Distribution = field(default_factory=Distribution)
    top: list[dict] = field(default_factory=list)

    def add(self, batch: pa.RecordBatch, rows: np.ndarray, ebv: np.ndarray, reliability: np.ndarray) -> None:
        self.ebv.add(ebv)
        self.reliability.add(reliability)
        better = np.flatnonzero(ebv > (self.top[-1]["ebv"] if len(self.top) == _TOP else -np.inf))
        best = better[np.argsort(-ebv[better], kind="stable")[:_TOP]]
        self.top = sorted(self.top + batch.take(from_numpy(rows[best])).to_pylist(), key=lambda row: -row["ebv"])[:_TOP]


class Animals:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._effects: dict[tuple[int, str, str], _Effect] = {}
        self.inbreeding = Distribution()
        for batch in run.batches("animals", _COLUMNS):
            self._add(batch)

    def _add(self, batch: pa.RecordBatch) -> None:
        terms, traits = (batch[name].dictionary.to_pylist() for name in ("term", "trait"))
        codes: list[np.ndarray] = [
            np.from_dlpack(array) for array in (batch["coefficient"], batch["term"].indices, batch["trait"].indices)
        ]
        keys = ((codes[0] * len(terms) + codes[1]) * len(traits) + codes[2]).astype(np.int16)
        order, sizes = np.argsort(keys, kind="stable"), np.bincount(keys)
        ebv, reliability, inbreeding = (to_floats(batch[name]) for name in ("ebv", "reliability", "inbreeding"))
        for rows in np.split(order, np.cumsum(sizes[sizes > 0])[:-1]):
            degree, term, trait = (int(code[rows[0]]) for code in codes)
            key = degree, terms[term], traits[trait]
            self._effects.setdefault(key, _Effect()).add(batch, rows, ebv[rows], reliability[rows])
            if key == next(iter(self._effects)):
                self.inbreeding.add(inbreeding[rows])

    def section(self) -> Section | None:
        if not self._effects:
            return None
        run, base = self._run, self._run.summary.get("base") or BaseSummary(animals=None, effects=[])
        keys = sorted(self._effects, key=lambda key: (*key[:2], run.traits.index(key[2])))
        lead = "An estimated breeding value (EBV) is in the unit of its trait, and progeny inherit half of it. "
        if base.get("animals"):
            lead += f"The base is a group of {base['animals']:,} animals, whose mean is zero."
        else:
            lead += "Only differences between animals matter."
        section = Section("Breeding values", lead + first_of(_MOST_EFFECTS, len(keys), "effects", run.file("animals")))
        section.blocks.extend(merit_tables(run))
        curves = {(each["term"], each["trait"]): each for each in run.summary.get("curves", ())}
        for (term, trait), curve in list(curves.items())[:_MOST_EFFECTS]:
            own = {
                key[0]: (self._effects[key].ebv, self._effects[key].reliability)
                for key in keys
                if key[1:] == (term, trait)
            }
            section.blocks.extend([effect_name(term, trait), *curve_blocks(curve, own)])
        plain = {effect_name(*key[1:]): self._effects[key] for key in keys if key[1:] not in curves}
        plain = dict(list(plain.items())[:_MOST_EFFECTS])
        if len(plain) > _MOST_PLOTTED:
            section.blocks.append(_overview(plain))
        for at, (name, effect) in enumerate(plain.items()):
            *figures, top = _blocks(effect)
            if len(plain) <= _MOST_PLOTTED or at == 0:
                section.blocks.extend([name, *figures, top])
            elif isinstance(top, Table):
                section.blocks.append(replace(top, title=f"{top.title}: {name}", folded=True))
        return section

    def answers(self) -> list[str]:
        """Say how the first trait's direct breeding values spread, unless they are curves."""
        curves = {(each["term"], each["trait"]) for each in self._run.summary.get("curves", ())}
        keys = sorted(self._effects, key=lambda key: (*key[:2], self._run.traits.index(key[2])))
        if not keys or keys[0][1:] in curves:
            return []
        (_, term, trait), effect = keys[0], self._effects[keys[0]]
        ebv, scale = effect.ebv, max(abs(effect.ebv.lowest), abs(effect.ebv.highest))
        text = f"Breeding values for {effect_name(term, trait)} run from {number(ebv.lowest, scale)}"
        text += f" to {number(ebv.highest, scale)}"
        return [
            f"{text}, with a mean reliability of {effect.reliability.mean:z.2f}."
            if effect.reliability.count
            else f"{text}."
        ]


def _overview(effects: dict[str, _Effect]) -> Table:
    rows: list[list[str | Bar]] = []
    for name, effect in effects.items():
        ebv, scale = effect.ebv, max(abs(effect.ebv.lowest), abs(effect.ebv.highest))
        rows.append([name, *(number(value, scale) for value in (ebv.mean, ebv.sd, ebv.lowest, ebv.highest))])
        if effect.reliability.count:
            rows[-1].append(Bar(number(effect.reliability.mean, 1.0), effect.reliability.mean))
    header = ["Trait", "Mean", "Standard deviation", "Lowest", "Highest", "Mean reliability"]
    return Table("All breeding values", header[: max(map(len, rows))], rows, labels=1, wide=True)


def _blocks(effect: _Effect) -> list[Figure | Table]:
    ebv, reliability = effect.ebv, effect.reliability
    scale = max(abs(ebv.lowest), abs(ebv.highest))
    mean, sd, lowest, highest = (number(value, scale) for value in (ebv.mean, ebv.sd, ebv.lowest, ebv.highest))
    caption = f"Mean {mean}, standard deviation {sd}, from {lowest} to {highest}."
    if len(ebv.counts) > 2 and ebv.count > 500 and ebv.counts.max() > 1.7 * np.sort(ebv.counts)[-2]:
        caption += " A spike is usually animals on which the records say nothing."
    figures = [charts.histogram("Breeding values", ebv.edges, ebv.counts, ("EBV", "Animals"), caption)]
    is_inbred = any(row["inbreeding"] for row in effect.top)
    header = ["Rank", "Animal", "EBV", *["Inbreeding"] * is_inbred]
    rows: list[list[str | Bar]] = [
        [str(rank), label(row["animal"]), number(row["ebv"], scale), *[f"{row['inbreeding'] or 0:.1%}"] * is_inbred]
        for rank, row in enumerate(effect.top, start=1)
    ]
    if reliability.count:
        caption = f"Mean {reliability.mean:z.2f}, from {reliability.lowest:z.2f} to {reliability.highest:z.2f}."
        axes = ("Reliability", "Animals")
        figures.append(
            charts.histogram("Reliabilities", reliability.edges, reliability.counts, axes, caption, charts.BLUE)
        )
        header.append("Reliability")
        for cells, row in zip(rows, effect.top, strict=True):
            cells.append(Bar(number(row["reliability"], 1.0), np.nan_to_num(row["reliability"] or 0.0)))
    return [*figures, Table("Highest breeding values", header, rows, labels=2, wide=len(figures) > 1)]
