"""Where a job's store and results go when the user does not say."""

import os
from pathlib import Path

from bigeval.data.store.store import Store
from bigeval.job.job import Job
from bigeval.pipeline.inputs import input_files
from bigeval.results.folder import ResultsFolder
from bigeval.runtime.resources import Resources

_STORE = "bigeval-store"


def results_folder(job: Job, out: Path | None = None) -> ResultsFolder:
    return ResultsFolder(out or job.origin.resolve("results"), input_files(job))


def choose_store(job: Job, resources: Resources, fallback: Path) -> Store:
    """The store lies beside the job file, so that `check` and every run of the job share one import."""
    if resources.store is not None:
        return Store(resources.store)
    beside = job.origin.path is not None and os.access(job.origin.path.parent, os.W_OK)
    return Store(str((job.origin.resolve(_STORE) if beside else fallback / _STORE).absolute()))
