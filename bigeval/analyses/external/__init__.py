"""[external]: foreign breeding values become records of their animals, less what they hold of the job's own data.

reading.py has the file, and own.py the job's own values. information.py turns proofs into records, which mme/proofs.py
puts into the equations.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigeval.analyses.base.group import base_animals
from bigeval.analyses.external.information import Proven, Records
from bigeval.analyses.external.own import Own, evaluate_own
from bigeval.analyses.external.reading import Given, read_proofs
from bigeval.analyses.reliability import approximation
from bigeval.analyses.reliability.accuracy import block_covariance
from bigeval.analyses.reliability.quantities import Quantities
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import effect_name, effect_row, inherited_effects
from bigeval.errors import counted
from bigeval.findings import Findings
from bigeval.inference.needs import Needs
from bigeval.mme.equations import declare_vectors
from bigeval.mme.proofs import Proofs, unit_variances
from bigeval.results.result import Result
from bigeval.results.tables import breeding_value_scale
from bigeval.runtime.memory_plan import Array, allowance, total
from bigeval.summary import ExternalRow, ExternalSummary, finite

_ANCESTORS = 10  # of an animal with a proof, beyond those that it has in common with others
_RELIABLE, _FEWEST_COMPARED = 0.3, 10
_MATERIAL, _SCALES = 0.25, (0.7, 1.4)


class Request(NamedTuple):
    given: Given
    base: np.ndarray | None

    @property
    def proofs(self) -> Proofs:
        """In their places, with no values yet."""
        count = len(self.given.animals)
        return Proofs(self.given.animals, self.given.columns, np.zeros(count), np.ones(count))


def check(study: Study) -> Request:
    if not (inherited_effects(study.design) and study.problem.dataset.pedigree) or study.problem.dataset.matrices:
        raise study.fault("external", "proofs need a genetic term that follows a pedigree, and no [relationships].")
    found, base = Findings(), study.job.settings.base
    given = read_proofs(study, found)
    study.found.publish(found)
    return Request(given, base_animals(replace(study, found=Findings()), base) if base and base.has_group else None)


def declare(study: Study, request: Request) -> Needs:
    """The approximation works while the solver has no vectors, and the de-regression once the equations are gone."""
    assert study.job.settings.external
    block, held = study.animal_block, []
    if study.job.settings.external.includes_own:
        kept, passing = approximation.declare(study.problem, Quantities(study.design, np.empty((block.width, 0))))
        beyond = passing + total(kept) - declare_vectors(5, study.design.size).nbytes
        held.append(allowance("approximate reliabilities", max(beyond, 0)))
    count, width = len(request.given.animals), len(np.unique(request.given.columns))
    ancestors = Array("foreign proofs", (min(block.rows, _ANCESTORS * count), 8 + width * (10 + width)))
    return Needs(
        held=held,
        kept=[Array("foreign proofs", (count, 12))],
        alone=[Array("the pedigree", (block.rows, 5)), ancestors],
    )


def run(study: Study, request: Request) -> Result:
    settings, given, effects = study.job.settings.external, request.given, inherited_effects(study.design)
    assert settings
    own = evaluate_own(study, given, request.base, is_taken_out=settings.includes_own)
    genetic = block_covariance(study.animal_block, study.problem.variances)[: len(effects), : len(effects)]
    deviations, scales = np.sqrt(genetic.diagonal()), np.array(list(map(breeding_value_scale, effects)))
    units = deviations[given.columns]
    values = (given.ebv / scales[given.columns] + own.base[given.columns]) / units
    own = own._replace(values=own.values / units)

    pedigree, correlations = study.problem.load_pedigree(), genetic / np.outer(deviations, deviations)
    assert pedigree
    proven = Proven(pedigree, pedigree.groups + given.animals, given.columns, correlations)
    del pedigree
    if settings.includes_own:
        records = proven.records_beyond(values, 1 - given.reliability, own.values, own.errors)
    else:
        records = proven.records(values, 1 - given.reliability)
    weights = records.precisions * unit_variances(study.design, study.problem.variances)[given.columns] / units**2
    proofs = Proofs(given.animals, given.columns, records.values * units, np.sqrt(weights))
    rows = [_describe(study, column, given, values, own, records) for column in np.unique(given.columns).tolist()]
    summary = ExternalSummary(includes_own=settings.includes_own, unknown_animals=given.unknown, effects=rows)
    return Result({"external": summary}, proofs=proofs, converged=own.converged)


def _describe(study: Study, column: int, given: Given, values: np.ndarray, own: Own, records: Records) -> ExternalRow:
    """A file on another base or in another unit would pass unnoticed, so it is compared with the own values."""
    effect, rows = inherited_effects(study.design)[column], given.columns == column
    name, count, used = effect_name(study.design, effect), int(rows.sum()), int(records.is_new[rows].sum())
    study.found.note("external", f"{name}: {counted(count, 'foreign proof')}, of which {used:,} tell more.")
    compared = rows & (given.reliability > _RELIABLE) & (own.errors < 1 - _RELIABLE)
    abroad, home, difference, correlation = values[compared], own.values[compared], np.nan, np.nan
    if len(home) >= _FEWEST_COMPARED and min(home.std(), abroad.std()) > 0:
        difference, correlation = float((abroad - home).mean()), np.corrcoef(abroad, home)[0, 1]
        gain = given.reliability[compared].mean() / (1 - own.errors[compared]).mean()
        if doubts := _doubts(abroad, home, correlation, gain):
            study.found.warn(
                "external-doubtful",
                f"{name}: the foreign proofs of {len(home):,} well-known animals {', and '.join(doubts)}. Give "
                "breeding values, not transmitting abilities, in this job's unit and on its base.",
            )
    return {
        **effect_row(study.design, effect),
        "proofs": count,
        "used": used,
        "mean_reliability": float(given.reliability[rows].mean()),
        "mean_own_reliability": float(1 - own.errors[rows].mean()),
        "compared": len(home),
        "mean_difference": finite(difference),
        "correlation": finite(correlation),
    }


def _doubts(abroad: np.ndarray, home: np.ndarray, correlation: float, gain: float) -> list[str]:
    """`gain` is the ratio of their reliabilities, with whose root the spread may grow."""
    doubts, chance, ratio = [], 2 / np.sqrt(len(home)), abroad.std() / home.std()
    if abs(difference := (abroad - home).mean()) > max(_MATERIAL, 2 * chance * (abroad - home).std()):
        doubts.append(f"lie {difference:+.2f} genetic standard deviations from the own values")
    lowest, highest = np.multiply(sorted([1.0, np.sqrt(gain)]), _SCALES) * np.exp([-chance, chance])
    if not lowest < ratio < highest:
        doubts.append(f"vary {ratio:.2g} times as much as the own values")
    if correlation < -chance:
        doubts.append(f"correlate {correlation:.2f} with the own values")
    return doubts
