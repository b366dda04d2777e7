"""The user's files that a job reads, which nothing may remove or replace."""

import contextlib
from pathlib import Path

from bigeval.data.genotypes.formats import parts_of
from bigeval.data.tables.sources import files_of, is_path
from bigeval.errors import InputError
from bigeval.job.job import Job


def input_files(job: Job) -> list[Path]:
    """A file that is missing is left out here, and reported where it is read."""
    settings, files = job.settings, [job.origin.path] if job.origin.path else []
    tables = [settings.data.records, settings.data.pedigree, *(each.file for each in settings.relationships.values())]
    tables += [settings.genomic.cross_reference, settings.index and settings.index.candidates]
    for given, find in [*((table, files_of) for table in tables), (settings.data.genotypes, parts_of)]:
        if is_path(given) and str(given):
            with contextlib.suppress(InputError):
                files += find(job.origin.resolve(given))
    return files
