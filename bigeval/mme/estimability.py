"""Which fixed levels and parent groups the data leave undetermined, or nearly so, and how to say so."""

from dataclasses import dataclass

import numpy as np

from bigeval.data.store.dataset import Dataset
from bigeval.data.tables.arrays import from_numpy
from bigeval.errors import counted, some_of
from bigeval.findings import Findings
from bigeval.mme.design import NONE, Design
from bigeval.mme.equations import Equations
from bigeval.mme.near_dependence import weak_covariates, weak_group_contrasts

_GROUP_REMEDY = 'merge groups, or set [pedigree] group_type = "random".'


@dataclass(frozen=True)
class Estimability:
    """Flags the estimates that would change with another choice among the aliased levels."""

    fixed: np.ndarray
    groups: np.ndarray  # group by inherited effect

    @classmethod
    def of(cls, equations: Equations) -> "Estimability":
        fixed = equations.fixed.undetermined | equations.dependencies.undetermined
        if equations.groups is None:
            return cls(fixed, np.zeros((0, 0), bool))
        return cls(fixed | equations.groups.undetermined_fixed, equations.groups.undetermined)

    def report(self, dataset: Dataset, design: Design, found: Findings) -> None:
        for index, trait in enumerate(design.model.traits):
            involved: dict[str, str] = {}
            for effect in design.fixed:
                levels = np.flatnonzero(self.fixed[effect.equations])
                if effect.trait != index or not len(levels):
                    continue
                described = "the mean" if effect.term.text == "1" else effect.term.text
                if effect.slot != NONE:
                    labels = dataset.labels(design.level_set(effect)).take(from_numpy(levels[:3])).to_pylist()
                    described += f" ({some_of(labels, len(levels))})"
                involved.setdefault(effect.term.text, described)
            columns = [at for at, effect in enumerate(design.random[: self.groups.shape[1]]) if effect.trait == index]
            groups = [design.group_labels[at] for at in np.flatnonzero(self.groups[:, columns].any(axis=1))]
            consequence = "The fit and the breeding values are not affected."
            if groups:
                involved["groups"] = _named(groups)
                consequence = "The breeding values of these groups' descendants cannot be compared with the others'. "
                consequence += f"To mend that, {_GROUP_REMEDY}"
            if involved:
                found.warn(
                    "groups-confounded" if groups else "effects-confounded",
                    f"{trait.name}: the data cannot separate these confounded effects, which are marked as not "
                    f"estimable: {'; '.join(involved.values())}. {consequence}",
                )


def report_reference_groups(equations: Equations, found: Findings) -> None:
    """Breeding values are measured from the reference, so the log names it."""
    space = equations.groups
    if space is None or not space.references.any():
        return
    held = space.references & space.dropped
    if (free := space.references & ~held).any():
        effects, traits = equations.design.random, equations.design.model.traits
        columns = [effects[at] for at in np.flatnonzero(free.any(axis=0))]
        names = some_of([f"{traits[each.trait].name} ({each.term.name})" for each in columns])
        is_asked = equations.constraint.reference_group is not None
        found.tell(
            "key-without-effect" if is_asked else "reference-group",
            f"No parent group is set to zero for {names}{', in spite of [reference] groups' * is_asked}. Those "
            "values are measured from the records and unknown parents that are in no group. [base] sets another zero.",
            loudly=is_asked,
        )
    if not held.any():
        return
    names = some_of([equations.design.group_labels[at] for at in np.flatnonzero(held.any(axis=1))])
    if (held & ~space.informed).any():
        found.warn(
            "reference-group-uninformed",
            f"The records say little or nothing of the reference group {names}, so the level of all breeding values "
            "is uncertain or arbitrary. Name another in [reference] groups, or remove that line.",
        )
    else:
        found.note("reference-group", f"Reference among the parent groups: {names}.")


def report_near_dependence(equations: Equations, found: Findings) -> None:
    traits = equations.design.model.traits
    genetic = [each for each in equations.components.values() if each.effects[0].term.is_genetic]
    deviations = np.sqrt(np.concatenate([np.empty(0), *(each.covariance.diagonal() for each in genetic)]))
    contrasts = weak_group_contrasts(equations, deviations)
    for index, trait in enumerate(traits):
        if own := [each for each in contrasts if index in each.traits]:
            terms = list(dict.fromkeys(term for each in own for term in each.terms))
            rest = some_of(terms) or ("the mean" if any(each.is_level for each in own) else "each other")
            groups = [
                equations.design.group_labels[at] for at in sorted({group for each in own for group in each.groups})
            ]
            found.warn(
                "groups-nearly-confounded",
                f"{trait.name}: the data can hardly separate {_named(groups)} from {rest}. "
                f"Their effects have errors of {max(each.error for each in own):,.1f} genetic "
                "standard deviations or more, which pass into their descendants' breeding values. "
                + ("Take that term out, or " if terms else "To mend that, ")
                + _GROUP_REMEDY,
            )
    for index in equations.dependencies.unsettled:
        found.warn(
            "effects-nearly-confounded",
            f"{traits[index].name}: the large fixed classes are so weakly connected that it could not be settled "
            "whether some levels are confounded. Do not rely on their estimates. Merge levels, or take a class out.",
        )
    weak: dict[int, dict[str, None]] = {}
    for effect, others in weak_covariates(equations):
        weak.setdefault(effect.trait, {}).update(dict.fromkeys([effect.term.text, *others]))
    for index, named in weak.items():
        found.warn(
            "effects-nearly-confounded",
            f"{traits[index].name}: the data can hardly separate {some_of(list(named))}, so their estimates may be "
            "huge. The breeding values are hardly affected. Take one of them out of the model.",
        )


def _named(groups: list[str]) -> str:
    return f"{counted(len(groups), 'parent group')} ({some_of(groups)})"
