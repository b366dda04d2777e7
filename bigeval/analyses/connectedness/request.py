"""What [connectedness] asks for, checked against the model and the records."""

from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from bigeval.analyses.connectedness.change import EarlierRun
from bigeval.analyses.connectedness.groups import Groups, find_groups
from bigeval.analyses.connectedness.models import read_models
from bigeval.analyses.connectedness.window import read_years
from bigeval.analyses.study import Study
from bigeval.data.tables.arrays import string_array, to_mask
from bigeval.errors import did_you_mean, some_of
from bigeval.job.sections import Connectedness
from bigeval.job.terms import Term

IDLE_KEYS = {"exact": ("samples", "seed", "confirm"), "probing": ("samples",), "monte-carlo": ()}
_PROBED_COLUMNS = 150  # what probing takes with the groups near a limit, at most in usual data
_FEW_SECONDS = 2 * 10**8  # groups times equations, for which exact values are worth their cost in any case
_ALWAYS_EXACT, _AFFORDABLE = 1000, 10**9  # the same two, for a job that needs all pairs
_ALL_PAIRS = {"exact": 1000, "probing": 0, "monte-carlo": 300}  # groups
USUAL_LINKS = 10


@dataclass(frozen=True)
class Request:
    settings: Connectedness
    groups: list[Groups]  # for each trait and term
    method: str
    links: int | None  # kept for each group; None for all pairs
    earlier: EarlierRun | None
    models: list[list[Term]]

    @property
    def samples(self) -> int:
        return self.settings.samples if self.method == "monte-carlo" else 0


def check(study: Study) -> Request:
    settings = study.job.settings.connectedness
    assert settings
    study.job.refuse_idle(
        "connectedness",
        (" ".join(IDLE_KEYS.get(settings.method, ())), False, f'with method = "{settings.method}"'),
        ("recent date_order", settings.by, 'without by = "COLUMN", a year or date of the records'),
    )
    if settings.method == "probing" and settings.links == "all":
        raise study.fault("connectedness.links", "probing finds only the strongest links. Give a number.")
    subjects = _subjects(study, settings)
    _check_group(study, settings)
    earlier = None if settings.earlier is None else EarlierRun(study, settings)
    years = read_years(study, settings)
    windows = {trait: years and years.of_trait(study, trait, settings.recent) for trait in dict(subjects)}
    groups = [find_groups(study, trait, term, windows[trait]) for trait, term in subjects]
    most = max(len(each.levels) for each in groups)
    method = _cheapest(settings, most, study.design.size) if settings.method == "auto" else settings.method
    links = None if settings.links == "all" else settings.links
    if settings.links is None and most > _ALL_PAIRS[method]:
        links = USUAL_LINKS
    return Request(settings, groups, method, links, earlier, read_models(study, settings.compare, groups))


def _cheapest(settings: Connectedness, groups: int, size: int) -> str:
    """Probing decides every group's status, but does not see all pairs."""
    if settings.is_pairwise or settings.links == "all" or "samples" in settings.model_fields_set:
        is_cheap = groups <= max(_ALWAYS_EXACT, settings.samples + settings.confirm) or groups * size <= _AFFORDABLE
        return "exact" if is_cheap else "monte-carlo"
    return "exact" if groups <= _PROBED_COLUMNS or groups * size <= _FEW_SECONDS else "probing"


def _subjects(study: Study, settings: Connectedness) -> list[tuple[int, str]]:
    """Return each trait with the name of each genetic term that is wanted: by default its direct one."""
    model = study.design.model
    if not model.genetic_matrices:
        raise study.fault(
            "connectedness.group", "connectedness needs a genetic term. Add animal() or sire() to a model."
        )
    chosen, traits = [], [trait.name for trait in model.traits]
    for index, trait in enumerate(model.traits):
        if trait.name in settings.traits or not settings.traits:
            genetic = [term for term in trait.terms if term.is_genetic]
            genetic.sort(key=lambda term: (term.kind == "maternal", bool(term.effect), term.kind))
            names = list(dict.fromkeys(term.name for term in genetic))
            chosen += [(index, name) for name in names if name in (settings.terms or names[:1])]
    for name in settings.traits:
        if name not in traits:
            raise study.fault("connectedness.traits", f"there is no trait '{name}'.{did_you_mean(name, traits)}")
    for name in settings.terms:
        if name not in {term for _, term in chosen}:
            known = some_of(list(dict.fromkeys(term.name for term in model.terms if term.is_genetic)))
            raise study.fault(
                "connectedness.terms", f"no chosen trait has a genetic term '{name}'. The models have {known}."
            )
    for name in settings.traits:
        if traits.index(name) not in {trait for trait, _ in chosen}:
            raise study.fault("connectedness.traits", f"{name} has no genetic term to average. Remove it here.")
    return chosen


def _check_group(study: Study, settings: Connectedness) -> None:
    design, model, group = study.design, study.design.model, settings.group
    for term in model.terms:
        if term.is_class and set(term.columns) == set(model.connected) and term.columns != model.connected:
            problem = f"the models write it both as '{':'.join(model.connected)}' and as '{term.text}'. Use one order."
            raise study.fault("connectedness.group", problem)
    if frozenset(model.connected) in model.references:
        raise study.fault(
            "connectedness.group", f"{group} carries the mean, so it has no level at zero. Remove it from [reference]."
        )
    labels = study.problem.dataset.labels(design.slots[design.group_slot].level_set)
    if len(labels) < 2:
        raise study.fault(
            "connectedness.group", f"the records have fewer than two levels of {group}. Choose another column."
        )
    for at in np.flatnonzero(~to_mask(pc.is_in(string_array(settings.reference), labels))):
        known, name = labels.slice(0, 10_000).to_pylist(), settings.reference[at]
        problem = f"no record has {group} = '{name}'.{did_you_mean(name, known)}"
        raise study.fault("connectedness.reference", f"{problem} The groups are {some_of(known, len(labels))}.")
