"""Opens a job as far as its equations, for tests of what lies between the files and the results."""

import contextlib

from bigeval.data.store.store import Store
from bigeval.findings import Findings
from bigeval.job.job import load_job
from bigeval.pipeline import run
from bigeval.runtime.resources import resolve_resources


@contextlib.contextmanager
def opened_study(job, folder=None, client=None, **flags):
    loaded = load_job(job)
    resources = resolve_resources(loaded, {"threads": 1} | flags, client)
    store = Store(str(folder / "store" if folder else job.parent / "bigeval-store"))
    with run.opened_study(loaded, resources, store, Findings(), None) as (study, _):
        yield study
