"""A merit as a linear function of an animal's genetic effects, from the weights of the job file."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import inherited_effects
from bigeval.errors import counted, did_you_mean
from bigeval.findings import Findings
from bigeval.job.sections import Days
from bigeval.mme.design import NONE, Effect
from bigeval.results.tables import breeding_value_scale

_NEAR = 0.05  # of half the range. A polynomial is still good so far beyond its records


@dataclass(frozen=True)
class Function:
    name: str | None  # None for the total merit of [base]
    weights: dict[Effect, float]  # on breeding values

    def on_solutions(self, effects: tuple[Effect, ...]) -> np.ndarray:
        return np.array([self.weights.get(effect, 0.0) * breeding_value_scale(effect) for effect in effects])


def merit_functions(study: Study, found: Findings) -> list[Function]:
    """Return the job's merits: that of [base] first."""
    settings, functions = study.job.settings, []
    if settings.base and settings.base.weights:
        functions.append(Function(None, effect_weights(study, ("base", "weights"), settings.base.weights, found)))
    for name, merit in settings.merits.items():
        key = ("merits", name, "weights")
        functions.append(Function(name, effect_weights(study, key, merit.weights, found)))
        if not any(functions[-1].weights.values()):
            raise study.job.origin.fault(key, "all weights are 0, so every animal has the same merit. Give others.")
    return functions


def effect_weights(
    study: Study, key: tuple[str, ...], given: Mapping[str, list[float] | Days], found: Findings
) -> dict[Effect, float]:
    design = study.design
    named: dict[str, list[Effect]] = {}
    for effect in sorted(inherited_effects(design), key=lambda effect: effect.degree):
        named.setdefault(f"{effect.term.name}:{design.model.traits[effect.trait].name}", []).append(effect)
    if not named:
        raise study.fault(key[0], "no model has animal(), maternal() or sire(), so there are no breeding values.")
    weights: dict[Effect, float] = {}
    for name, values in given.items():
        effects = named.get(f"animal:{name}") or named.get(f"sire:{name}") or named.get(name)
        if not effects:
            known = [each.removeprefix("animal:").removeprefix("sire:") for each in named]
            problem = f"'{name}' has no breeding values.{did_you_mean(name, known)} These have: {', '.join(known)}."
        elif effects[0] in weights:
            problem = f"'{name}' has a weight already, under its other name. Keep one."
        elif isinstance(values, Days):
            weights |= zip(effects, _over_days(study, (*key, name), effects, values, found), strict=True)
            continue
        elif len(values) != len(effects):
            problem = f"'{name}' has {counted(len(effects), 'coefficient')}. Give one weight for each, lowest first."
            problem += " Or give a table of days." * (key[0] == "merits" and len(effects) > 1)
        else:
            weights |= zip(effects, values, strict=True)
            continue
        raise study.job.origin.fault(key, problem)
    return weights


def _over_days(study: Study, key: tuple[str, ...], effects: list[Effect], days: Days, found: Findings) -> list[float]:
    """Return the sum of each coefficient's covariate over the days, times their weight."""
    covariates = {effect: study.design.covariates[effect.covariate] for effect in effects if effect.covariate != NONE}
    columns = {covariate.column for covariate in covariates.values()}
    if len(columns) != 1:
        problem = "days need a random regression on one column. Give a weight for each coefficient."
        raise study.job.origin.fault(key, problem)
    (column,), (first, last) = columns, days.ends
    seen = study.statistics.traits[effects[0].trait].spreads[column]
    if max(seen.lowest - first, last - seen.highest) > _NEAR * (seen.highest - seen.lowest) / 2:
        found.warn(
            "merit-beyond-records",
            f"[merits.{key[1]}] takes {key[-1]} at {column} {first:g} to {last:g}, and the records cover only "
            f"{seen.lowest:g} to {seen.highest:g}. Beyond them the curves are extrapolated. Narrow the days.",
        )
    values = first + np.arange(last - first + 1.0)
    return [
        days.weight * float(covariates[effect].evaluate(values).sum() if effect in covariates else len(values))
        for effect in effects
    ]
