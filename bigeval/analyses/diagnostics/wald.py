"""Wald tests of the fixed terms, with the denominator degrees of freedom of Kenward and Roger (1997).

With Φ = L L' the covariance of a trait's kept fixed effects, inv(L) makes their errors independent. There a term's
columns, less what the terms before it span, give its hypothesis. Other traits and fixed parent groups come first.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import scipy

from bigeval.analyses.reml.projection import changes_of_inverse
from bigeval.analyses.study import Study
from bigeval.data.tables.arrays import from_numpy, string_array
from bigeval.errors import some_of
from bigeval.inference.linear_functions import rows_of_inverse
from bigeval.inference.solve_many import Rows, Solve, solve_many
from bigeval.job.terms import MEAN, Term
from bigeval.mme.equations import Equations
from bigeval.results.reader import COUNT, NUMBER, TEXT
from bigeval.results.result import Result, Table
from bigeval.results.tables import numbers_or_empty
from bigeval.runtime.memory_plan import Array

_COLUMNS = pa.schema(
    {"trait": TEXT, "term": TEXT, "df": COUNT}
    | dict.fromkeys(["denominator_df", "f_incremental", "f_conditional", "p_value"], NUMBER)
    | {"conditional_df": COUNT}
)
_TOLERANCE, _ROUNDING = 1e-9, 1e-5
# Each column costs a solve. A trait's largest terms go untested until so many are left.
_MOST_COLUMNS, _FEW_COLUMNS, _MOST_WORK = 1000, 60, 1e9
# For the degrees of freedom of one term: the elements of its vectors, and those of W and x in all its passes.
_MOST_KEPT, _MOST_PASSED = 25_000_000, 5e8


def _places(study: Study, trait: int) -> tuple[dict[Term, np.ndarray], list[Term]]:
    """Return the equations with records of each term that is tested, and the terms that are too large."""
    places, seen, large = dict[Term, np.ndarray](), study.statistics.traits[trait], []
    for effect in (each for each in study.design.fixed if each.trait == trait):
        own = effect.start + effect.stride * np.flatnonzero(seen.frequencies.get(effect.term, 1))
        places[effect.term] = np.append(places.get(effect.term, own[:0]), own)
    most = np.clip(_MOST_WORK / study.design.size, _FEW_COLUMNS, _MOST_COLUMNS)
    while sum(map(len, places.values())) > most:
        large.append(max(places, key=lambda term: len(places[term])))
        del places[large[-1]]
    return places, large


def solves(study: Study) -> int:
    return sum(len(own) for trait in range(len(study.design.means)) for own in _places(study, trait)[0].values())


def declare(study: Study) -> list[Array]:
    counts = [list(map(len, _places(study, at)[0].values())) for at in range(len(study.design.means))]
    kept = min(_MOST_KEPT, study.design.size * max(max(each, default=0) for each in counts))
    return [Array("Wald tests", (12, *[max(map(sum, counts))] * 2)), Array("Wald tests", (2, kept))]


def run(study: Study) -> Result:
    rows = [row for trait in range(len(study.design.means)) for row in _tests(study, trait)]
    columns = [[row[at] for row in rows] for at in range(len(_COLUMNS))]
    as_type = {
        TEXT: string_array,
        COUNT: lambda values: from_numpy(np.array(values, np.int64)),
        NUMBER: lambda values: numbers_or_empty(np.array(values, float)),
    }
    arrays = [as_type[kind](values) for kind, values in zip(_COLUMNS.types, columns, strict=True)]
    return Result(tables={"wald": Table.of(pa.table(arrays, schema=_COLUMNS))})


@dataclass(frozen=True)
class _Space:
    """That of one trait's kept equations."""

    kept: np.ndarray
    whiten: np.ndarray  # inv(L)
    columns: dict[Term, np.ndarray]  # each term's own, as combinations of the kept

    def hypothesis(self, term: Term, after: list[Term]) -> np.ndarray:
        """Return functions of the kept effects, whose errors are independent with a variance of 1."""
        before = _basis(np.hstack([self.whiten[:, :0], *(self.columns[each] for each in after)]))
        added = _basis(self.columns[term] - before @ (before.T @ self.columns[term]))
        return np.linalg.qr(self.whiten @ np.hstack([before, added]))[0][:, before.shape[1] :].T @ self.whiten


def _basis(columns: np.ndarray) -> np.ndarray:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > _ROUNDING]


def _space(study: Study, trait: int, places: dict[Term, np.ndarray]) -> _Space:
    every = np.concatenate([np.empty(0, np.int64), *places.values()])
    is_dropped = study.equations().fixed.dropped[every]
    kept, carrier = every[~is_dropped], study.design.carrier(trait)

    def solved(task: partial, items: np.ndarray | list) -> np.ndarray:
        into = Rows(np.empty((len(items), len(kept))))
        return solve_many(study.runner, study.problem, task, items, into, _TOLERANCE, label="Wald tests: solve").rows

    covariance = solved(partial(rows_of_inverse, kept), kept)
    *aliased, mean = solved(partial(_in_kept_equations, kept), [*every[is_dropped], carrier.equations])
    columns = np.zeros((len(every), len(kept)))
    columns[~is_dropped], columns[is_dropped] = np.eye(len(kept)), np.reshape(aliased, (len(aliased), len(kept)))
    by_term = dict(
        zip(places, np.split(columns.T, np.cumsum(list(map(len, places.values())))[:-1], axis=1), strict=False)
    )
    root = np.linalg.cholesky((covariance + covariance.T) / 2)
    return _Space(kept, np.linalg.inv(root), by_term | {MEAN: mean[:, None]})


def _in_kept_equations(kept: np.ndarray, equations: Equations, solve: Solve, items: list) -> np.ndarray:
    """Fit the sum of some columns of X as if it were the data."""
    b = np.zeros((len(items), equations.size))
    for row, own in zip(b, items, strict=True):
        row[own] = 1.0
        row[:] = equations.of_records(row)
    return solve(b)[:, kept]


def _contains(term: Term, other: Term) -> bool:
    same = not other.regression or bool(term.regression and term.regression.column == other.regression.column)
    return same and set(other.columns) <= set(term.columns)


def _tests(study: Study, at: int) -> list[tuple]:
    trait, (places, large) = study.design.model.traits[at], _places(study, at)
    if large:
        names = some_of([term.text for term in large])
        study.found.note(
            "wald-untested", f"{trait.name}: too many levels to test in {names}. All tests allow for them."
        )
    space, rows = _space(study, at, places), []
    terms = [MEAN] * trait.is_centred + [term for term in trait.terms if term in places and term != MEAN]
    estimates = study.x[space.kept] + study.design.means[at] * space.columns[MEAN][:, 0]
    for place, term in enumerate(terms):
        others = [other for other in terms if not _contains(other, term)]
        both = [space.hypothesis(term, after) for after in (terms[:place], others)]
        ratios = [np.mean((each @ estimates) ** 2) if len(each) else np.nan for each in both]
        tested = bool(len(both[1]))  # a term that later ones span has only its incremental test
        count, freedom = len(both[tested]), _denominator(study, space.kept, both[tested])
        by_chi_square = scipy.special.chdtrc(count, count * ratios[tested])
        chance = by_chi_square if np.isnan(freedom) else scipy.special.fdtrc(count, freedom, ratios[tested])
        if count or term != MEAN:
            rows.append((trait.name, term.text, len(both[0]), freedom, *ratios, chance, len(both[1])))
    return rows


def _denominator(study: Study, kept: np.ndarray, hypothesis: np.ndarray) -> float:
    """Return NaN where the variances count as known: they were given, or the data are very many."""
    q, moves, size = len(hypothesis), study.variance_errors, study.design.size
    one_pass = size + study.problem.dataset.record_count * len(study.design.effects)
    if not (q and moves) or q * size > _MOST_KEPT or q * len(moves) * one_pass > _MOST_PASSED:
        return np.nan

    def task(equations: Equations, solve: Solve, rows: np.ndarray) -> np.ndarray:
        b = np.zeros((len(rows), equations.size))
        b[:, kept] = rows
        return solve(b)

    xs = solve_many(
        study.runner, study.problem, task, hypothesis, Rows(np.empty((q, size))), _TOLERANCE, here=True
    ).rows
    a1, a2 = np.sum(
        [(np.trace(m) ** 2, np.vdot(m, m.T)) for m in changes_of_inverse(study.equations(), xs, moves)], axis=0
    )
    with np.errstate(all="ignore"):
        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 - 2 * g)
        rho = (1 + c1 * b) * (1 - a2 / q) ** 2 / (q * (1 - c2 * b) ** 2 * (1 - c3 * b))
        freedom = 4 + (q + 2) / (q * rho - 1)
        # The formula matches two moments, which an F with few degrees of freedom lacks. Satterthwaite's needs none.
        return float(freedom if freedom > 4 and q > 1 and a2 < q / 2 else 2 * q / a2)
