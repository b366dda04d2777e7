"""[merits] and [base] weights: weighted sums of breeding values, on a scale of publication, and ranked.

weights.py turns the job's weights into functions of the solutions, and ranking.py writes the tables.
"""

import itertools

import numpy as np

from bigeval.analyses.merits.ranking import Ranked, declare_ranking, ranked_table
from bigeval.analyses.merits.weights import Function, merit_functions
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import effect_row, inherited_effects
from bigeval.findings import Findings
from bigeval.inference.needs import Needs
from bigeval.job.factors import ANIMALS
from bigeval.results.result import Result, Table
from bigeval.summary import MeritSummary

_ROUNDING = 1e-9


def check(study: Study) -> list[Function]:
    found = Findings()
    functions = merit_functions(study, found)
    study.found.publish(found)
    return functions


def declare(study: Study, request: list[Function]) -> Needs:
    ranking = declare_ranking(study.problem.dataset.level_count(ANIMALS))
    return Needs(held=ranking[:1], writing=ranking)


def run(study: Study, request: list[Function]) -> Result:
    tables: dict[str, Table] = {}
    named: list[Table] = []
    described: list[MeritSummary] = []
    for at, function in enumerate(request):
        ranked = Ranked(study, function, {name: values[:, at] for name, values in study.merit_columns.items()})
        if function.name is None:
            tables["merit"] = ranked_table(ranked)
        else:
            described.append(_put_on_scale(study, ranked))
            named.append(ranked_table(ranked))
    if named:
        tables["merits"] = Table(named[0].schema, itertools.chain.from_iterable(table.batches for table in named))
    return Result({"merits": described} if named else {}, tables)


def _put_on_scale(study: Study, ranked: Ranked) -> MeritSummary:
    """The scale is set by the animals of the base, or else by all."""
    name, weights = ranked.function.name or "", ranked.function.weights
    asked, merits = study.job.settings.merits[name], ranked.values()
    of_base = merits[study.base.animals] if study.base else merits
    if asked.sd is not None:
        if not of_base.std() > _ROUNDING * abs(merits).max():
            problem = "all animals of the base have the same merit, so they set no scale. Widen [base], or remove this."
            raise study.job.origin.fault(("merits", name, "sd"), problem)
        ranked.factor = asked.sd / float(of_base.std())
    if asked.mean is not None or asked.sd is not None:
        ranked.shift = (asked.mean or 0.0) - ranked.factor * float(np.mean(of_base))
    effects = [effect for effect in inherited_effects(study.design) if effect in weights]
    return {
        "name": name,
        "shift": ranked.shift,
        "factor": ranked.factor,
        "weights": [{**effect_row(study.design, effect), "weight": weights[effect]} for effect in effects],
    }
