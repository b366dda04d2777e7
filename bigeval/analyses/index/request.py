"""What [index] asks for, checked against the model and the records."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.analyses.index.reading import target_effect
from bigeval.analyses.index.validation import Folding
from bigeval.analyses.study import Study
from bigeval.data.tables import ReadOptions, open_table
from bigeval.data.tables.arrays import is_present, string_array
from bigeval.errors import InputError, did_you_mean, some_of
from bigeval.job.column_names import names_an_animal
from bigeval.job.factors import ANIMALS
from bigeval.job.sections import Index
from bigeval.mme.design import Effect
from bigeval.relationship.genomic import genotyped_animals


@dataclass(frozen=True)
class Request:
    section: Index
    effects: dict[int, Effect]  # by trait, those to predict
    candidates: dict[int, np.ndarray]  # by trait, as rows of the relationship matrix
    choice: Folding | float

    @property
    def animal_slot(self) -> int:
        return next(iter(self.effects.values())).slot

    @property
    def exact(self) -> bool:
        return self.section.method == "lars"


def read_request(study: Study) -> Request:
    section = study.job.settings.index
    assert section
    _refuse_idle_keys(study, section)
    effects = _effects(study, section)
    folding = Folding(section.folds, section.repeats, section.validation, section.criterion, section.seed)
    choice = folding if section.lambda_ == "cv" else float(section.lambda_)
    return Request(section, effects, _candidates(study, section, effects), choice)


def _refuse_idle_keys(study: Study, section: Index) -> None:
    chooses, tests = section.lambda_ == "cv", section.partitions > 0
    study.job.refuse_idle(
        "index",
        ("criterion folds validation repeats", chooses, 'without lambda = "cv"'),
        ("folds", section.validation is None, "beside validation, which takes the place of folds"),
        ("steps lambda_ratio", section.lambda_ != 0 or tests, "when lambda is 0"),
        ("test_share", tests, "without partitions"),
        ("seed", chooses or tests, 'without lambda = "cv" or partitions'),
    )
    if section.method == "lars" and section.alpha != 1:
        raise study.fault("index.method", 'least angle regression follows the lasso. Set alpha = 1, or use "descent".')


def _effects(study: Study, section: Index) -> dict[int, Effect]:
    design = study.design
    names = [trait.name for trait in design.model.traits]
    effects = {at: effect for at in range(len(names)) if (effect := target_effect(design, at))}
    for name in section.traits or ():
        if name not in names:
            raise study.fault("index.traits", f"there is no trait '{name}'.{did_you_mean(name, names)}")
        if names.index(name) not in effects:
            raise study.fault("index.traits", f"{name} has no animal() or sire() effect to predict. Leave it out.")
    if not effects:
        problem = "no trait has an animal() or sire() effect to predict. Add one, or remove this section."
        raise study.fault("index", problem)
    effects = {at: effect for at, effect in effects.items() if names[at] in (section.traits or names)}
    if len(terms := {effect.slot: effect.term.text for effect in effects.values()}) > 1:
        problem = f"the traits' effects belong to different animals ({', '.join(terms.values())})."
        raise study.fault("index.traits", f"{problem} List here the traits of one column of IDs.")
    return effects


def _candidates(study: Study, section: Index, effects: dict[int, Effect]) -> dict[int, np.ndarray]:
    block = study.animal_block
    if section.candidates is not None:
        return dict.fromkeys(effects, _named(study, section.candidates, effects) + block.groups)
    dataset = study.problem.dataset
    eligible = np.full(block.effects[0].levels, dataset.genotypes is None)
    if dataset.genotypes:
        eligible[genotyped_animals(dataset)] = True
    lacking = {at: eligible & ~study.statistics.traits[at].frequencies[effect.term] for at, effect in effects.items()}
    if not section.partitions and not any(flags.any() for flags in lacking.values()):
        animal = "genotyped animal" if dataset.genotypes else "animal"
        problem = f"every {animal} has a record, so none is a candidate. Name some here, or ask for partitions."
        raise study.fault("index.candidates", problem)
    return {at: np.flatnonzero(flags) + block.groups for at, flags in lacking.items()}


def _named(study: Study, given: list[str] | str, effects: dict[int, Effect]) -> np.ndarray:
    labels = study.problem.dataset.labels(ANIMALS)
    names = _read_names(study, given) if isinstance(given, str) else string_array(given)
    codes = pc.index_in(names, value_set=labels)
    if isinstance(given, str) and len(names) and not codes[0].is_valid:
        columns = {effect.term.columns[0].casefold() for effect in effects.values()}
        if names_an_animal(first := names[0].as_py()) or first.casefold() in {*columns, "candidate", "candidates"}:
            names, codes = names[1:], codes[1:]
    if len(unknown := np.flatnonzero(~is_present(codes))):
        shown = some_of([names[int(at)].as_py() for at in unknown[:5]], len(unknown))
        raise study.fault("index.candidates", f"the job has no animal {shown}. Correct the IDs, or remove them.")
    if not len(codes):
        raise study.fault("index.candidates", "this names no animal. List their IDs, or remove the key.")
    return np.unique(np.from_dlpack(codes)).astype(np.int64)


def _read_names(study: Study, file: str) -> pa.Array:
    try:
        table = open_table(study.path(file), ReadOptions("candidates", header=False, columns=("animal",)), ["animal"])
        return pa.concat_arrays([batch.text["animal"] for batch in table.batches(["animal"], [])]).drop_null()
    except InputError as error:
        # The reader's own remedies name [format] keys, which this file does not have.
        cause = str(error).partition(". ")[0].rpartition("name, but ")[2]
        raise study.fault(
            "index.candidates", f"{cause}. Give a list of IDs, or a text file with one ID a line."
        ) from None
