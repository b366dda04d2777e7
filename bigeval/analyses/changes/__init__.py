"""[changes]: this run against an earlier one.

Under the model, a breeding value's change has the variance by which its PEV fell. A change is
measured against that. earlier_run.py reads the earlier results, agreement.py sums up, and reasons.py says why.
"""

import contextlib
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.special

from bigeval.analyses.changes.agreement import agreement
from bigeval.analyses.changes.earlier_run import Earlier, EarlierRun, earlier_evidence, open_earlier, read_earlier
from bigeval.analyses.changes.reasons import CHANGED_RECORDS, KINDS, NEW, REASONS, kinds_of, likely_reasons
from bigeval.analyses.coded_columns import birth_years, highest, name_animals
from bigeval.analyses.reliability.accuracy import block_covariance
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import effect_name, effect_row, inherited_effects
from bigeval.data.tables.arrays import from_numpy, string_array
from bigeval.errors import InputError, counted
from bigeval.findings import Findings
from bigeval.inference.needs import Needs
from bigeval.job.factors import ANIMALS
from bigeval.job.routine import Changes
from bigeval.results.evidence import evidence_of
from bigeval.results.reader import COUNT, FLAG, NUMBER, TEXT
from bigeval.results.result import Result, Spool, Table
from bigeval.results.tables import breeding_value_scale, cycled
from bigeval.runtime.memory_plan import Array
from bigeval.summary import Agreement, ChangesRow, ChangesSummary, Mover

_EFFECT = {"term": TEXT, "coefficient": pa.int32(), "trait": TEXT}
_COLUMNS = pa.schema(
    {
        "animal": TEXT,
        **_EFFECT,
        "ebv": NUMBER,
        "earlier_ebv": NUMBER,
        "standardized": NUMBER,
        "reason": TEXT,
        "beyond_limit": FLAG,
    }
)
_STATISTICS = pa.schema(
    {**_EFFECT, "kind": TEXT, "year": COUNT, "animals": COUNT}
    | dict.fromkeys(list(Agreement.__annotations__)[1:], NUMBER)
)
# Shares of the genetic variance that are always allowed: for rounding, and where reliabilities are not exact.
_LEAST_GAIN, _LEAST_APPROXIMATE_GAIN = 1e-3, 5e-3
_LARGEST, _SAMPLE, _WIDESPREAD = 20, 200_000, 0.01


class Request(NamedTuple):
    settings: Changes
    earlier: EarlierRun
    born: str | None
    years: np.ndarray  # those that there are
    born_in: np.ndarray  # each animal's place among them, or their number


def check(study: Study) -> Request:
    settings, trends, found = study.job.settings.changes, study.job.settings.trends, Findings()
    assert settings
    effects, pedigree = inherited_effects(study.design), study.problem.dataset.pedigree
    if not effects:
        raise study.fault("changes", "no model has animal(), maternal() or sire(), so there are no breeding values.")
    earlier = open_earlier(study, study.path(settings.earlier))
    for effect in (each for at, each in enumerate(effects) if at not in earlier.columns):
        found.note("changes", f"{effect_name(study.design, effect)}: the earlier run has no such values to compare.")
    dated = pedigree.facts.get("birth_columns", []) if pedigree else []
    born = settings.born or (trends and trends.born) or None
    study.job.refuse_idle("changes", ("date_order", born, "without born"))
    years, born_in = np.empty(0), np.zeros(study.problem.dataset.level_count(ANIMALS), np.int16)
    if born:
        order = settings.date_order or (trends.date_order if trends and not settings.born else None)
        years, born_in = birth_years(study, born, "changes.born", order, found)
    elif dated:
        with contextlib.suppress(InputError):  # the job did not ask for that column
            (years, born_in), born = birth_years(study, dated[0], "changes.born", None, found), dated[0]
    study.found.publish(found)
    return Request(settings, earlier, born, years, born_in)


def declare(study: Study, request: Request) -> Needs:
    rows, labels = study.animal_block.rows, study.problem.dataset.records.facts["text_bytes"]
    values = Array("changes", (rows, 16 * len(request.earlier.columns)), np.uint8)
    return Needs(
        kept=[Array("changes", (rows,), np.int16)], alone=[values, Array("changes", (52 * rows + labels,), np.uint8)]
    )


def run(study: Study, request: Request) -> Result:
    settings, columns, design = request.settings, request.earlier.columns, study.design
    study.runner.release()
    earlier, now = read_earlier(study, request.earlier), evidence_of(study.problem)
    then = earlier_evidence(study, request.earlier, len(earlier.places))
    reasons = likely_reasons(now, then, earlier.places) if then else np.zeros(len(now.sire), np.uint8)
    if not then:
        study.found.note("changes", "The earlier run kept no evidence, so the reasons for the changes are unknown.")
    kinds, genotyped, common = kinds_of(now), now.genotyped, int(np.count_nonzero(earlier.places >= 0))
    del now, then
    likes = 2 * kinds + np.isin(np.arange(len(REASONS)), NEW)[reasons]
    standardized, statistics, rows = np.empty(earlier.ebv.shape, np.float32), list[dict](), list[ChangesRow]()
    for at, column in enumerate(columns):
        effect, values = inherited_effects(design)[column], _published(study, column, slice(None))
        by_reliability = _standardize(study, request, earlier, at, values, likes, standardized[at])
        agreed = agreement(values, earlier.ebv[at], kinds, genotyped, request.born_in, len(request.years))
        for (kind, year), own in agreed.items():
            keys = {"kind": kind, "year": None if year is None else int(request.years[year])}
            statistics.append({**effect_row(design, effect), **keys, **own})
        beyond = abs(standardized[at]) > settings.limit
        counts = np.bincount(reasons[beyond], minlength=len(REASONS)).tolist()
        rows.append(
            {
                **effect_row(design, effect),
                "kinds": {kind: own for (kind, year), own in agreed.items() if year is None},
                "new_in_top": {
                    "all": _new_in_top(values, earlier.ebv[at], settings.top),
                    "sires": _new_in_top(values[kinds == 0], earlier.ebv[at, kinds == 0], settings.top),
                },
                "by_reliability": by_reliability,
                "beyond_limit": int(beyond.sum()),
                "reasons": dict(
                    Counter({name: count for name, count in zip(REASONS, counts, strict=True) if count}).most_common()
                ),
                "largest": _largest(study, np.flatnonzero(beyond), values, earlier.ebv[at], standardized[at], reasons),
            }
        )
        _report(study, settings, effect_name(design, effect), rows[-1])
    summary = ChangesSummary(
        earlier_run=request.earlier.summary.get("run"),
        born=request.born,
        limit=settings.limit,
        top=settings.top,
        common_animals=common,
        new_animals=len(kinds) - common,
        lost_animals=len(earlier.places) - common,
        effects=rows,
    )
    tables = {"changes": _listed(study, request, earlier, standardized, reasons)}
    tables["change_statistics"] = Table.of(pa.Table.from_pylist(statistics, _STATISTICS))
    return Result({"changes": summary}, tables)


def _published(study: Study, column: int, animals: slice | np.ndarray) -> np.ndarray:
    effect, base = inherited_effects(study.design)[column], study.base.means[column] if study.base else 0.0
    return (study.x[effect.equations][animals] - base) * breeding_value_scale(effect)


def _standardize(
    study: Study, request: Request, earlier: Earlier, at: int, values: np.ndarray, likes: np.ndarray, out: np.ndarray
) -> bool:
    """Fill `out`, and tell whether reliabilities were used. What all animals share is a change of the base."""
    column, settings = request.earlier.columns[at], study.job.settings.reliability
    effect, some = inherited_effects(study.design)[column], slice(None, None, 1 + len(values) // _SAMPLE)
    variance = block_covariance(study.animal_block, study.problem.variances)[column, column]
    variance *= breeding_value_scale(effect) ** 2 * study.scales[effect.term.matrix or ""]
    np.subtract(values, earlier.ebv[at], out=out)
    out -= _quantile(out[some], 0.5)
    if earlier.pev is None or not settings or settings.samples == 0 or np.isnan(earlier.pev[at]).all():
        spreads = [_quantile(abs(out[likes == each]), 0.9) / 1.645 for each in range(2 * len(KINDS))]
        out /= np.sqrt(np.square(spreads) + _LEAST_GAIN * variance).astype(np.float32)[likes]
        return False
    gains, errors = earlier.pev[at], study.animal_columns["mc_se"][effect.equations][some]
    gains -= study.animal_columns["pev"][effect.equations]
    gains -= max(_quantile(gains[some], 0.1), 0.0)
    is_exact = not np.isnan(errors).all() and not np.nan_to_num(errors).any()
    is_exact &= request.earlier.summary.get("reliability", {}).get("method") == "exact"
    noise = np.sqrt(earlier.noise[at] + np.mean(np.nan_to_num(errors) ** 2))
    np.fmax(gains, 0.0, out=gains)
    gains += variance * max(noise, _LEAST_GAIN if is_exact else _LEAST_APPROXIMATE_GAIN)
    out /= np.sqrt(gains, out=gains)
    return True


def _quantile(values: np.ndarray, share: float) -> float:
    known = values[~np.isnan(values)]
    return float(np.quantile(known, share)) if len(known) else 0.0


def _new_in_top(now: np.ndarray, then: np.ndarray, count: int) -> int:
    return len(np.setdiff1d(highest(now, count), highest(then, count)))


def _largest(
    study: Study, animals: np.ndarray, now: np.ndarray, then: np.ndarray, standardized: np.ndarray, reasons: np.ndarray
) -> list[Mover]:
    animals = animals[highest(abs(standardized[animals]), _LARGEST)]
    return [
        Mover(
            animal=name,
            ebv=float(now[at]),
            earlier_ebv=float(then[at]),
            standardized=float(standardized[at]),
            reason=REASONS[reasons[at]],
        )
        for name, at in zip(name_animals(study, animals) if len(animals) else [], animals, strict=True)
    ]


def _report(study: Study, settings: Changes, name: str, row: ChangesRow) -> None:
    whole, beyond = row["kinds"]["all"], row["beyond_limit"]
    expected = 2 * scipy.special.ndtr(-settings.limit) * whole["animals"]
    measure = "their gain in reliability allows" if row["by_reliability"] else "is usual for their kind"
    message = f"{name}: {counted(beyond, 'animal')} of {whole['animals']:,} moved more than {measure}."
    if row["by_reliability"] and beyond > max(10 * expected, _WIDESPREAD * whole["animals"]):
        message += (
            " That is too many for chance. Unless the model or the variances have changed, "
            "look for a fault in the data."
        )
        study.found.warn("changes-widespread", message)
    else:
        study.found.note(
            "changes",
            message + " To judge by reliabilities, give both runs [reliability]." * (not row["by_reliability"]),
        )


def _listed(study: Study, request: Request, earlier: Earlier, standardized: np.ndarray, reasons: np.ndarray) -> Table:
    """Those beyond the limit, and all whose parent or records were changed."""
    spool, first, names = Spool(_COLUMNS, study.runner.scratch), 0, string_array(REASONS)
    for labels in study.problem.dataset.label_batches(ANIMALS):
        some, first = slice(first, first + len(labels)), first + len(labels)
        for at, column in enumerate(request.earlier.columns):
            size = abs(standardized[at, some])
            places = np.flatnonzero(
                (size >= request.settings.limit) | ((reasons[some] >= CHANGED_RECORDS) & ~np.isnan(size))
            )
            animals, row = some.start + places, effect_row(study.design, inherited_effects(study.design)[column])
            if len(places):
                numbers = (
                    _published(study, column, animals),
                    earlier.ebv[at, animals],
                    standardized[at, animals].astype(float),
                )
                term, trait = (cycled([text], len(places)).cast(TEXT) for text in (row["term"], row["trait"]))
                keys = [
                    labels.take(from_numpy(places)),
                    term,
                    from_numpy(np.full(len(places), row["coefficient"], np.int32)),
                    trait,
                ]
                why = [names.take(from_numpy(reasons[animals])), from_numpy(size[places] > request.settings.limit)]
                spool.write([*keys, *map(from_numpy, numbers), *why])
    return Table(_COLUMNS, spool.read())
