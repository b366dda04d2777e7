"""What [connectedness] asks for, checked against the model and the records."""

import numpy as np
import pyarrow.compute as pc

from bigeval.analyses.connectedness.change import EarlierRun
from bigeval.analyses.connectedness.grouping import Groups, find_groups
from bigeval.analyses.study import Study
from bigeval.data.tables.arrays import string_array, to_mask
from bigeval.errors import InputError, did_you_mean, some_of
from bigeval.job.sections import Connectedness

SAMPLING_KEYS = ("samples", "seed", "confirm")


def settings_of(study: Study) -> Connectedness:
    assert study.job.settings.connectedness
    return study.job.settings.connectedness


def fault(study: Study, key: str, problem: str) -> InputError:
    return study.job.origin.fault(("connectedness", key), problem)


def subjects(study: Study) -> list[tuple[int, str]]:
    """Return each trait with the name of each genetic term that is wanted: by default its direct one."""
    settings, found = settings_of(study), []
    for index, trait in enumerate(study.problem.design.model.traits):
        if trait.name in settings.traits or not settings.traits:
            genetic = [term for term in trait.terms if term.is_genetic]
            genetic.sort(key=lambda term: (term.kind == "maternal", bool(term.effect), term.kind))
            names = list(dict.fromkeys(term.name for term in genetic))
            found += [(index, name) for name in names if name in (settings.terms or names[:1])]
    return found


def check(study: Study) -> list[Groups]:
    settings, design = settings_of(study), study.problem.design
    model, group = design.model, settings.group
    study.job.refuse_idle(
        "connectedness", (" ".join(SAMPLING_KEYS), settings.method != "exact", 'with method = "exact"')
    )
    if not model.genetic_matrices:
        raise fault(study, "group", "connectedness needs a genetic term. Add animal() or sire() to a model.")
    chosen, traits = subjects(study), [trait.name for trait in model.traits]
    for name in settings.traits:
        if name not in traits:
            raise fault(study, "traits", f"there is no trait '{name}'.{did_you_mean(name, traits)}")
    for name in settings.terms:
        if name not in {term for _, term in chosen}:
            known = some_of(list(dict.fromkeys(term.name for term in model.terms if term.is_genetic)))
            raise fault(study, "terms", f"no chosen trait has a genetic term '{name}'. The models have {known}.")
    for name in settings.traits:
        if traits.index(name) not in {trait for trait, _ in chosen}:
            raise fault(study, "traits", f"{name} has no genetic term to average. Remove it here.")

    for term in model.terms:
        if term.is_class and set(term.columns) == set(model.connected) and term.columns != model.connected:
            problem = f"the models write it both as '{':'.join(model.connected)}' and as '{term.text}'. Use one order."
            raise fault(study, "group", problem)
    if frozenset(model.connected) in model.references:
        raise fault(
            study, "group", f"{group} carries the mean, so it has no level at zero. Remove it from [reference]."
        )
    labels = study.problem.dataset.labels(design.slots[design.group_slot].level_set)
    if len(labels) < 2:
        raise fault(study, "group", f"the records have fewer than two levels of {group}. Choose another column.")
    for at in (
        np.flatnonzero(~to_mask(pc.is_in(string_array(settings.reference), labels))) if settings.reference else ()
    ):
        known, name = labels.slice(0, 10_000).to_pylist(), settings.reference[at]
        problem = f"no record has {group} = '{name}'.{did_you_mean(name, known)}"
        raise fault(study, "reference", f"{problem} The groups are {some_of(known, len(labels))}.")
    if settings.earlier is not None:
        EarlierRun(study, settings)
    return [find_groups(study, trait, term) for trait, term in chosen]
