"""Chooses traits and terms from the columns, so that the model can be estimated."""

from collections.abc import Sequence

import numpy as np

from bigeval.data.tables.header import has_digit
from bigeval.first_job.columns import Column
from bigeval.job.terms import written

_MOST_TRAITS, _MOST_FOR_SEVERAL = 3, 50_000  # rows, beyond which a first REML run takes one trait
_LEAST_GROUP, _LEAST_FILLED, _MOST_CLASSES = 3, 0.9, 6


class Guess:
    def __init__(self, columns: list[Column], animal: Column | None, named: Sequence[Column]) -> None:
        """`named` are the traits that the user asked for."""
        self._columns = [each for each in columns if all(each is not other for other in (animal, *named))]
        self.animal, measured = animal, self.all("measurement")
        if not (named or measured):  # scores, perhaps
            measured = [each for each in self.all("class") if each.numbers is not None][-1:]
            self._columns = [each for each in self._columns if not measured or each is not measured[0]]
        self.traits = list(named) or _estimable(measured)
        self.other_traits = [each for each in measured if all(each is not other for other in self.traits)]

    def all(self, *meanings: str) -> list[Column]:
        return [each for each in self._columns if each.meaning in meanings]

    def first(self, *meanings: str) -> Column | None:
        return next((each for meaning in meanings for each in self.all(meaning)), None)

    def missing_codes(self) -> list[int | str]:
        """They will hold for every column. A word that is also a level, or a cell with digits, is left to the run."""
        used = [*self.traits, *self.other_traits, *self.all("age", "days in milk")]
        classes = [each for each in self._columns if each.numbers is None and each.meaning != "label"]
        levels = {level for each in classes for level in each.text.unique().to_pylist()}
        words = {word for each in used for word in each.strays if not has_digit(word)} - levels
        return [*sorted({int(code) for each in used for code in each.missing_codes}), *sorted(words)]

    def is_repeated(self, trait: Column) -> bool:
        codes = self.animal.codes[_seen(trait) & (self.animal.codes >= 0)] if self.animal else np.empty(0)
        return len(codes) > 1.2 * len(np.unique(codes))

    def fixed_terms(self, trait: Column) -> list[str]:
        """A record that lacks a class or covariate is lost, so only columns that are nearly full serve."""
        seen = _seen(trait)

        def usable(*meanings: str) -> list[Column]:
            full = (each for each in self.all(*meanings) if (each.codes[seen] >= 0).mean() >= _LEAST_FILLED)
            return [each for each in full if len(np.unique(each.codes[seen & (each.codes >= 0)])) > 1]

        def is_large(parts: list[Column]) -> bool:
            return seen.sum() >= _LEAST_GROUP * np.unique([each.codes[seen] for each in parts], axis=1).shape[1]

        days = usable("days in milk")[:1]
        times = (usable("date")[:1] if days else []) or [*usable("year")[:1], *usable("season")[:1]]
        parts = usable("group")[:1] or [*usable("herd")[:1], *times]
        while parts and not is_large(parts):
            parts.pop()
        terms = [":".join(written(each.name) for each in parts)] if parts else []
        terms += [written(each.name) for each in usable("class") if is_large([each])][:_MOST_CLASSES]
        terms += [f"cov({written(each.name)})" if each.levels > 5 else written(each.name) for each in usable("age")[:2]]
        return terms + [f"legendre({written(each.name)}, 3)" for each in days if each.levels > 5]


def _seen(trait: Column) -> np.ndarray:
    return trait.codes >= 0 if trait.numbers is None else ~np.isnan(trait.values)


def _estimable(measured: list[Column]) -> list[Column]:
    """Take the first traits that have enough records, and that do not follow from each other."""
    chosen: list[Column] = []
    for trait in measured:
        if len(chosen) == (_MOST_TRAITS if len(trait.text) <= _MOST_FOR_SEVERAL else 1):
            break
        values = np.array([each.values for each in (*chosen, trait)])
        whole = values[:, ~np.isnan(values).any(axis=0)]
        if whole.shape[1] < (100 * len(values) if chosen else 0.1 * len(trait.text)) or not whole.std(axis=1).all():
            continue
        if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(whole)))[0] > 0.03:
            chosen.append(trait)
    return chosen or measured[:1]
