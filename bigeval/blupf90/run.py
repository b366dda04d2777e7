"""A parameter file from start to finish."""

import logging
from pathlib import Path

from bigeval.blupf90.fields import write_text
from bigeval.blupf90.instructions import is_for_renumf90, parse_instructions
from bigeval.blupf90.job_text import job_text
from bigeval.blupf90.options import Request, read_options
from bigeval.blupf90.outputs import output_names, write_outputs
from bigeval.blupf90.parameters import Parameters, parse_parameters
from bigeval.blupf90.reml_log import RemlLog
from bigeval.blupf90.renumber import Renumbering
from bigeval.blupf90.solutions import Solutions, add_standard_errors
from bigeval.blupf90.text import read_lines
from bigeval.blupf90.translate import Translation
from bigeval.commands import Flags
from bigeval.data.store.lock import exclusive
from bigeval.data.tables.sources import refuse_replacing
from bigeval.errors import InputError
from bigeval.findings import Findings
from bigeval.job.job import load_job
from bigeval.pipeline.places import choose_store, results_folder
from bigeval.pipeline.run import run_job
from bigeval.runtime import memory
from bigeval.runtime.memory_plan import Limit
from bigeval.runtime.resources import Resources, resolve_resources
from bigeval.summary import Summary

log = logging.getLogger(__name__)

WORK = Path("bigeval-blupf90")
_REML_LOG = Path("airemlf90.log")
_BYTES_PER_EQUATION = 32  # a solution, its PEV, inbreeding and flags


def run_parameter_file(file: Path, reml: bool, flags: Flags) -> Summary:
    """Write BLUPF90's files to the current folder, and return the job's summary."""
    resources = _resources(flags)
    with exclusive(_made(WORK) / "lock", "this folder"):
        translation = _translate(file, reml, resources, WORK, WORK)
        text = job_text(translation.content, f"Translated from {file}. The next run replaces it.")
        write_text(WORK / "job.toml", text)
        job = translation.job(WORK / "job.toml", text)
        memory.release_freed_memory()
        with results_folder(job).opened() as folder:
            store = choose_store(job, resources, folder.path)
            summary = run_job(job, resources, folder, store, "parquet", finish=add_standard_errors)
        memory.release_freed_memory()
        files = write_outputs(Solutions(translation, folder.path, summary), translation.request)
        if translation.request.estimates:
            reml_log = RemlLog(translation, summary)
            final = "".join(f"{line}\n" for line in reml_log.final())
            write_text(_REML_LOG, final)
            print("".join(f"{line}\n" for line in reml_log.rounds()) + final, end="")
            files.append(str(_REML_LOG))
    print('solutions stored in file: "solutions"')
    log.info("Wrote %s. bigeval's own results are in %s.", ", ".join(files), folder.path)
    return summary


def convert_parameter_file(file: Path, reml: bool, flags: Flags) -> str:
    """Write the job to the current folder, with its tables in a folder beside it, and return its text."""
    resources, job = _resources(flags), Path(f"{file.stem}.toml")
    if job.is_file() and job.stat().st_size:
        raise InputError(
            f"{job} exists, and may hold changes of yours. Move or remove it first.", code="would-replace-file"
        )
    folder = Path(f"{file.stem}-tables")
    translation = _translate(file, reml, resources, folder, Path())
    compute = {name: value for name, value in flags.items() if value is not None}
    content = translation.content | ({"compute": compute} if compute else {})
    text = job_text(content, f"Translated from {file}. The tables in {folder} are copies of its data.")
    write_text(job, text)
    log.info("Wrote %s and its tables. To run it: bigeval run %s", job, job)
    return text


def _resources(flags: Flags) -> Resources:
    """A parameter file has no [compute] section, so the flags are laid over a job without one."""
    return resolve_resources(load_job({"data": {"records": ""}, "traits": {"any": "1"}}), flags)


def _made(folder: Path) -> Path:
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make {folder} here: {error.strerror}. Run in a folder that you can write.", code="cannot-write"
        ) from None
    return folder


def _translate(file: Path, reml: bool, resources: Resources, folder: Path, home: Path) -> Translation:
    lines, found = read_lines(file), Findings()
    try:
        if is_for_renumf90(lines):
            budget = Limit(resources.memory)
            parameters = Renumbering(parse_instructions(lines, found), budget, resources.threads, found).run()
        else:
            parameters = parse_parameters(lines)
        request = read_options(parameters, reml, found)
        _check_levels(parameters, resources.memory)
        outputs = [*folder.rglob("*"), *map(Path, output_names(request)), *[_REML_LOG] * request.estimates]
        refuse_replacing([file, *_inputs(parameters, request)], outputs, "Rename that file")
        return Translation(parameters, request, _made(folder), home, found)
    finally:
        Findings(shown=True).publish(found)


def _inputs(parameters: Parameters, request: Request) -> list[Path]:
    files = [parameters.data, *parameters.raw_files, *(group.file for group in parameters.groups if group.file)]
    return files + [Path(name) for name in (request.genotypes.arguments if request.genotypes else ())]


def _check_levels(parameters: Parameters, budget: int) -> None:
    equations = sum(effect.levels for effect in parameters.effects) * len(parameters.traits)
    try:
        Limit(budget).require(_BYTES_PER_EQUATION * equations, "Listing them")
    except InputError as error:
        largest = max(parameters.effects, key=lambda effect: effect.levels)
        raise largest.line.fault(f"the levels make {equations:,} equations. {error}") from None
