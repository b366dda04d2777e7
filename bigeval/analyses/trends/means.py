"""Yearly means of parts of the model. Each is a linear function k' x of the solutions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import trait_records
from bigeval.analyses.trends.years import Years
from bigeval.data.store.dataset import CHUNK
from bigeval.inference.linear_functions import error_variances
from bigeval.mme.design import Effect
from bigeval.mme.problem import Problem
from bigeval.results.tables import breeding_value_scale

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # years, equations and their coefficients


@dataclass(frozen=True)
class YearlyMean:
    """The mean of some effects over each year's records, or over the animals born in it."""

    study: Study
    years: Years
    effects: Sequence[Effect]
    counts: np.ndarray  # of the records or animals
    typical: dict[Effect, float]  # each effect's mean covariate, at which animals are compared
    over_animals: bool = False
    base: np.ndarray | None = None  # animals whose mean is taken off
    from_year: int | None = None  # a year whose mean is taken off

    def values(self) -> np.ndarray:
        x, sums = self.study.x, np.zeros(len(self.years))
        for years, equations, coefficients in self._entries():
            sums += self.years.sums(years, coefficients * x[equations])
        means = sums / np.where(self.counts, self.counts, np.nan)
        if self.base is not None:
            means -= sum(
                self._weight(effect) * x[effect.equations].mean(where=self.base) for effect in self._of_animals
            )
        return means if self.from_year is None else means - means[self.from_year]

    def standard_errors(self, problem: Problem) -> np.ndarray:
        """`problem` is the study's, with the engine to use."""
        seen, errors = np.flatnonzero(self.counts), np.full(len(self.years), np.nan)

        def fill(first: int, rows: np.ndarray) -> None:
            row_of = np.full(len(self.years) + 1, -1)
            row_of[seen[first : first + len(rows)]] = np.arange(len(rows))
            for years, equations, coefficients in self._entries():
                shares = coefficients / self.counts[years].clip(1)
                own = row_of[years] >= 0
                np.add.at(rows.ravel(), row_of[years[own]] * rows.shape[1] + equations[own], shares[own])
                if (taken_off := years == self.from_year).any():
                    for row in rows:
                        np.subtract.at(row, equations[taken_off], shares[taken_off])
            if self.from_year is not None and row_of[self.from_year] >= 0:
                rows[row_of[self.from_year]] = 0.0  # not what rounding leaves
            if self.base is not None:
                for effect in self._of_animals:
                    part = rows[:, effect.equations]
                    np.subtract(part, self._weight(effect) / self.base.sum(), out=part, where=self.base)
                rows[abs(rows).max(axis=1) < 1e-12 / self.base.sum()] = 0.0  # a year that is the base

        errors[seen] = np.sqrt(error_variances(self.study.runner, problem, len(seen), fill, self.study.found))
        return errors

    @property
    def _of_animals(self) -> list[Effect]:
        return [effect for effect in self.effects if effect not in self.study.design.blocks[0].of_groups]

    def _weight(self, effect: Effect) -> float:
        return self.typical[effect] * breeding_value_scale(effect)

    def _entries(self) -> Iterator[Entries]:
        if self.over_animals:
            assert self.years.of_animal is not None
            for start in range(0, len(self.years.of_animal), CHUNK):
                years = self.years.of_animal[start : start + CHUNK]
                for effect in self.effects:
                    equations = effect.start + effect.stride * np.arange(start, start + len(years))
                    yield years, equations, np.full(len(years), self._weight(effect))
            return
        trait = self.effects[0].trait
        for records in trait_records(self.study.problem, trait):
            years = self.years.of_records(records, trait)
            for effect in self.effects:
                levels = records.levels(effect).astype(np.int64)
                has = levels >= 0
                coefficients = records.covariate(effect)[has] * breeding_value_scale(effect)
                yield years[has], effect.start + effect.stride * levels[has], coefficients
