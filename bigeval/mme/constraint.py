"""The constraint under which every engine reports: which fixed levels are set to zero."""

from dataclasses import dataclass

import numpy as np

from bigeval.data.store.dataset import Dataset
from bigeval.data.tables.arrays import from_numpy
from bigeval.errors import InputError, did_you_mean
from bigeval.job.terms import MEAN
from bigeval.mme.design import NONE, Design, Effect, has_own_intercepts
from bigeval.mme.statistics import Statistics


@dataclass(frozen=True)
class Constraint:
    references: np.ndarray  # a flag for each fixed equation
    # The user's choice; groups.py has the default. It is set to zero only if the groups depend on other fixed effects.
    reference_group: int | None


def choose_constraint(dataset: Dataset, design: Design, statistics: Statistics) -> Constraint:
    """Each dependency that the form of the model creates costs one level of the later term."""
    references = np.zeros(design.fixed_size, bool)
    carried: set[tuple[object, ...]] = set()
    overridden = set()
    for effect in design.fixed:
        regression = effect.term.regression
        # The columns of one family, summed over their levels, are all the same.
        family = (regression.basis, regression.column, effect.degree) if regression and effect.degree else ()
        if effect.term == MEAN and not design.model.traits[effect.trait].is_centred:
            references[effect.equations] = True  # a model with no mean keeps its equation, held at zero
        elif (effect.trait, *family) not in carried:
            carried.add((effect.trait, *family))
        elif effect.slot == NONE or (
            regression and not effect.degree and has_own_intercepts(effect.term, design.model.traits[effect.trait])
        ):
            references[effect.equations] = True
        else:
            references[effect.equations][_reference_level(dataset, design, statistics, effect)] = True
            overridden.add(frozenset(effect.term.columns))
    for columns in design.model.references.keys() - overridden:
        name = ":".join(sorted(columns))
        raise InputError(
            f"[reference] {name}: no level of this term needs to be set to zero. Remove the line.", code="job-key"
        )
    return Constraint(references, _reference_group(design))


def _reference_level(dataset: Dataset, design: Design, statistics: Statistics, effect: Effect) -> int:
    frequencies = statistics.traits[effect.trait].frequencies[effect.term]
    level_set = design.level_set(effect)
    chosen = design.model.references.get(frozenset(effect.term.columns))
    if chosen is None:
        tied = np.flatnonzero(frequencies == frequencies.max())
        labels = dataset.labels(level_set).take(from_numpy(tied)).to_pylist()
        return int(tied[labels.index(min(labels))])
    level = dataset.find_level(level_set, chosen)
    if level is None or not frequencies[level]:
        seen = dataset.labels(level_set).take(from_numpy(np.flatnonzero(frequencies)[:1000])).to_pylist()
        raise InputError(
            f"[reference] {':'.join(effect.term.columns)}: no record of {design.model.traits[effect.trait].name} "
            f"has the level '{chosen}'.{did_you_mean(chosen, seen)} Choose one that does, such as '{seen[0]}'.",
            code="job-key",
        )
    return level


def _reference_group(design: Design) -> int | None:
    chosen = design.model.reference_group
    labels = design.group_labels
    if chosen is not None and chosen not in labels:
        raise InputError(
            f"[reference] groups: there is no parent group '{chosen}'.{did_you_mean(chosen, labels)}", code="job-key"
        )
    return None if chosen is None else labels.index(chosen)
