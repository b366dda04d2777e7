"""[diagnostics]: residuals, Wald tests of the fixed terms, and predicted means. Each has a module of its name."""

import copy
from typing import NamedTuple

from bigeval.analyses.diagnostics import means, residuals, wald
from bigeval.analyses.study import Study
from bigeval.data.store.dataset import CHUNK
from bigeval.inference.choice import choose_engine
from bigeval.inference.needs import Needs
from bigeval.job.sections import Diagnostics
from bigeval.results.result import Result
from bigeval.runtime.memory_plan import Array


class Request(NamedTuple):
    section: Diagnostics
    classes: list[means.Asked]


def check(study: Study) -> Request:
    section = study.job.settings.diagnostics
    assert section
    if not (section.residuals or section.wald or section.means):
        raise study.fault("diagnostics", "this asks for nothing. Switch on residuals or wald, or list some means.")
    return Request(section, [each for text in section.means for each in means.read_class(study, text)])


def declare(study: Study, request: Request) -> Needs:
    design, vector = study.design, Array("diagnostics", (study.design.size,))
    chunk = Array("diagnostics", (len(design.means) + 1, min(CHUNK, study.problem.dataset.record_count))) * 16
    held = [chunk, *wald.declare(study) * request.section.wald, *means.declare(request.classes)]
    return Needs(held=held, per_task=[vector * 3], per_column=[vector], writing=[chunk] * request.section.residuals)


def run(study: Study, request: Request) -> Result:
    result = Result({"diagnostics": {}}) | (residuals.run(study) if request.section.residuals else Result())
    if solves := request.section.wald * wald.solves(study) + sum(len(each.levels) for each in request.classes):
        study = copy.copy(study)
        study.problem = choose_engine(study.runner, study.problem, solves)
    result |= wald.run(study) if request.section.wald else Result()
    return result | (means.run(study, request.classes) if request.classes else Result())
