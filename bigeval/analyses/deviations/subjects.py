"""The traits whose records belong to the animals of one column, each with one value that stands for an animal."""

from dataclasses import dataclass

import numpy as np

from bigeval.analyses.fitted_records import pattern_variances
from bigeval.analyses.reliability.accuracy import block_covariance
from bigeval.analyses.study import Study
from bigeval.analyses.term_variances import mean_loads
from bigeval.analyses.trait_records import inherited_effects
from bigeval.errors import did_you_mean
from bigeval.job.terms import GENETIC_KINDS
from bigeval.mme.design import Block, Effect
from bigeval.results.tables import breeding_value_scale


@dataclass(frozen=True)
class Subject:
    """A random regression is taken at the mean of its curve."""

    effect: Effect  # any one of the term's
    traits: list[int]
    loads: np.ndarray  # those traits by the block's effects
    permanent_loads: np.ndarray  # likewise, for the animals' own environment

    @property
    def scale(self) -> float:
        return breeding_value_scale(self.effect)

    @property
    def is_sire_model(self) -> bool:
        """Then an animal's records are its progeny."""
        return self.effect.term.kind == "sire"

    def values(self, block: Block, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return rows by traits, with 0 for an unknown parent."""
        return np.dot(block.of(x).take(rows, axis=0), self.loads.T) * (rows >= 0)[:, None]

    def variances(self, study: Study) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the genetic and the permanent matrix, and the residual variances of a weight of 1."""
        covariance = block_covariance(study.animal_block, study.problem.variances)
        genetic, permanent = (loads @ covariance @ loads.T for loads in (self.loads, self.permanent_loads))
        return genetic, permanent, pattern_variances(study.problem).mean(axis=0)[self.traits]

    def ratios(self, study: Study) -> np.ndarray:
        """Return k = (4 - h²) / h²: so many progeny give a sire a reliability of a half."""
        genetic, permanent, residual = self.variances(study)
        return 4 * ((genetic + permanent).diagonal() + residual) / (self.scale**2 * genetic.diagonal()) - 1


def subjects_of(study: Study, section: str, name: str | None = None) -> list[Subject]:
    """With no `name`, take the direct term, or else the sire's."""
    design, effects = study.design, inherited_effects(study.design)
    if not effects or (not study.problem.dataset.pedigree and any(each.term.kind != "sire" for each in effects)):
        raise study.fault(section, "this needs animal(), maternal() or sire() in a model, with a pedigree.")
    if design.blocks[0].matrices[0] in study.problem.dataset.matrices:
        raise study.fault(section, "this needs genetic effects that follow the pedigree, not [relationships].")
    kinds = "animal", *reversed(GENETIC_KINDS)
    names = list(
        dict.fromkeys(each.term.name for each in sorted(effects, key=lambda each: kinds.index(each.term.kind)))
    )
    if name is not None and name not in names:
        problem = f"no model has this genetic term.{did_you_mean(name, names)} They have: {', '.join(names)}."
        raise study.fault(f"{section}.term", problem)
    block, by_slot = study.animal_block, dict[int, list[Effect]]()
    for effect in effects:
        if effect.term.name == (name or names[0]):
            if any(term in block.shared for term in block.terms_of(effect)):
                raise study.fault(section, f"several terms share '{effect.term.name}', so a record has no one animal.")
            by_slot.setdefault(effect.slot, []).append(effect)
    subjects = []
    for slot, own in by_slot.items():
        traits, permanent = (
            sorted({each.trait for each in own}),
            [each for each in block.effects[block.inherited :] if each.slot == slot],
        )
        loads = (mean_loads(design, study.statistics, block, each)[traits] for each in (own, permanent))
        subjects.append(Subject(own[0], traits, *loads))
        if not subjects[-1].loads.any(axis=1).all():
            raise study.fault(section, f"the curves of '{own[0].term.text}' have a mean of 0. Add an intercept to it.")
    return subjects
