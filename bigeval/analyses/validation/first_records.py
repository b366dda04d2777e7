"""Each animal's records of its earliest date, as a column that can choose them."""

from dataclasses import replace
from functools import partial

import numpy as np

from bigeval.analyses.coded_columns import reading_dates, record_column
from bigeval.analyses.study import Study
from bigeval.data.store.dataset import Dataset
from bigeval.data.store.part import Part, PartWriter
from bigeval.data.tables.dates import Dates
from bigeval.job.factors import ANIMALS, Factor
from bigeval.job.routine import Validation
from bigeval.mme.fingerprint import fingerprint
from bigeval.mme.selection import Wanted

_IS_FIRST = Factor(("an animal's first record",), "flags", ())


def first_records(study: Study, settings: Validation, animal: Factor) -> tuple[Dataset, Wanted]:
    dataset = study.problem.dataset
    key = fingerprint(dataset.records, animal, settings.by, settings.date_order)
    part = study.store.derived("firsts", key, partial(_flag, study, settings, animal))
    return replace(dataset, edits=(*dataset.edits, part)), [(_IS_FIRST, np.ones(1, np.int32))]


def _flag(study: Study, settings: Validation, animal: Factor, writer: PartWriter) -> Part:
    dataset, (date, labels) = study.problem.dataset, record_column(study, settings.by)
    with reading_dates(study, settings.by, "validation.by"):
        days = np.append(Dates(labels, settings.date_order).days(), np.inf).astype(np.float32)
    earliest = np.full(dataset.level_count(ANIMALS) + 1, np.inf, np.float32)
    for chunk in range(dataset.chunk_count):
        np.minimum.at(earliest, dataset.codes(animal, chunk), days[dataset.codes(date, chunk)])
    earliest[-1] = np.inf  # every record of an unknown animal is a first one
    writer.declare("flags", np.int8, dataset.record_count, dataset.chunk_length, "record")
    for chunk in range(dataset.chunk_count):
        flags = days[dataset.codes(date, chunk)] <= earliest[dataset.codes(animal, chunk)]
        writer.write_range("flags", chunk * dataset.chunk_length, flags)
    return writer.finish({"factors": {_IS_FIRST.key: "flags"}, "numbers": {}})
