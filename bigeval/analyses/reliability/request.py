"""What [reliability] asks for, checked against the model and the data."""

from dataclasses import dataclass

import numpy as np

from bigeval.analyses.coded_columns import find_animals
from bigeval.analyses.merits.weights import merit_functions
from bigeval.analyses.reliability.quantities import Quantities
from bigeval.analyses.study import Study
from bigeval.errors import InputError, did_you_mean, some_of
from bigeval.findings import Findings
from bigeval.job.sections import Reliability
from bigeval.job.terms import MEAN, parse_term
from bigeval.mme.design import NONE, Effect

_DEFAULT_TARGET = 0.01
_USUAL_SPREAD = {"monte-carlo": 0.25, "calibrated": 0.15}  # of a reliability, for one sample


@dataclass(frozen=True)
class Request:
    settings: Reliability
    method: str  # as written; for `auto`, what it takes unless exact values are cheap
    quantities: Quantities
    animals: np.ndarray  # the rows of the listed animals
    levels: list[tuple[Effect, np.ndarray]]  # those of the terms under `covariance` that have records

    @property
    def chosen(self) -> np.ndarray:
        """The equations of `levels`."""
        return np.concatenate([np.empty(0, np.int64), *(e.start + e.stride * levels for e, levels in self.levels)])

    @property
    def target(self) -> float | None:
        return self.settings.target_se or (_DEFAULT_TARGET if self.settings.samples is None else None)

    @property
    def likely_samples(self) -> int:
        return self.settings.samples or round((_USUAL_SPREAD[self.method] / (self.target or _DEFAULT_TARGET)) ** 2)


def check(study: Study) -> Request:
    settings = study.job.settings.reliability
    assert settings
    _check_keys(study, settings)
    method, block = settings.method, study.design.animal_block
    if method == "auto":
        method = "calibrated" if study.design.random and not study.problem.dataset.matrices else "monte-carlo"
    merits = [each.on_solutions(block.effects) for each in merit_functions(study, Findings()) if block]
    quantities = Quantities(study.design, np.column_stack(merits) if merits else np.empty((0, 0)))
    return Request(settings, method, quantities, _listed_rows(study, settings), _chosen_levels(study, settings))


def _check_keys(study: Study, settings: Reliability) -> None:
    study.job.refuse_idle(
        "reliability",
        ("animals samples seed target_se", settings.method != "exact", 'with method = "exact"'),
        ("samples seed target_se", settings.method != "approximate", 'with method = "approximate"'),
        ("seed target_se", settings.samples != 0, "with samples = 0"),
        ("target_se", study.design.random, "where the model has no random effect, and so no reliability"),
    )
    if settings.method == "exact" and study.problem.genotype_bytes:
        remedy = 'Use "calibrated" with a list of animals, or set [genomic] method = "dense".'
        raise study.fault("reliability.method", f"the equations carry marker effects, and cannot be inverted. {remedy}")
    if settings.method in ("approximate", "calibrated") and study.problem.dataset.matrices:
        problem = 'the approximation needs a pedigree or genotypes, not a given matrix. Set method = "monte-carlo".'
        raise study.fault("reliability.method", problem)
    if settings.method in ("approximate", "calibrated") and not study.design.random:
        raise study.fault("reliability.method", "the model has no random effect to approximate. Remove this.")
    if settings.method == "calibrated" and settings.samples == 0:
        raise study.fault("reliability.samples", "with 0 nothing calibrates the approximation. Take 32 or more.")
    if settings.samples == 1:
        raise study.fault("reliability.samples", "one sample gives no standard error. Take 32 or more.")
    if settings.samples == 0 and not (settings.animals or settings.covariance):
        raise study.fault(
            "reliability.samples", "with 0 there is nothing to compute. List animals, or take some samples."
        )


def _listed_rows(study: Study, settings: Reliability) -> np.ndarray:
    block = study.design.animal_block
    if not settings.animals:
        return np.empty(0, np.int64)
    if block is None:
        raise study.fault("reliability.animals", "no model has animal(), maternal() or sire(). Remove the list.")
    listed, missing = find_animals(study, settings.animals)
    if missing:
        unknown = some_of([f"'{animal}'" for animal in missing])
        remedy = 'List the IDs as they are written there: animals = ["A12", "007"].'
        raise study.fault("reliability.animals", f"neither the pedigree nor the records have {unknown}. {remedy}")
    return block.groups + np.flatnonzero(listed)


def _chosen_levels(study: Study, settings: Reliability) -> list[tuple[Effect, np.ndarray]]:
    fixed = study.design.fixed
    chosen: dict[Effect, np.ndarray] = {}
    for text in settings.covariance:
        try:
            term = MEAN if text == MEAN.text else parse_term(text)
        except InputError as error:
            raise study.fault("reliability.covariance", str(error)) from None
        named = term.kind, set(term.columns), term.regression
        effects = [each for each in fixed if (each.term.kind, set(each.term.columns), each.term.regression) == named]
        if not effects:
            terms = list(dict.fromkeys(effect.term.text for effect in fixed))
            problem = f"'{text}' is not a fixed term of any trait.{did_you_mean(text, terms)}"
            raise study.fault("reliability.covariance", f"{problem} They are {', '.join(terms)}.")
        for effect in effects:
            seen = 1 if effect.slot == NONE else study.statistics.traits[effect.trait].frequencies[effect.term]
            chosen[effect] = np.flatnonzero(seen)
    return list(chosen.items())
