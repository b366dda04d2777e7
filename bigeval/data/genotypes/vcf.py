"""Reads the calls (GT) or the dosages (DS) of a VCF file, plain or compressed. The counted allele is ALT."""

import functools
import re
from pathlib import Path
from typing import IO

import numpy as np

from bigeval.data.genotypes.coding import Coding
from bigeval.data.genotypes.collector import Collector
from bigeval.data.genotypes.plink import marker_name
from bigeval.data.genotypes.raw import RawCalls, text_lines
from bigeval.data.genotypes.table_form import Known, as_the_job_has_them
from bigeval.data.tables import ReadOptions
from bigeval.data.tables.arrays import string_array
from bigeval.data.tables.part import shown
from bigeval.errors import InputError, counted, some_of
from bigeval.findings import Finding, Findings
from bigeval.kernels.call_text import plain_numbers, vcf_calls, vcf_field

_FIXED_FIELDS = 9
_FAILED, _MULTIPLE = "that failed their FILTER", "with over two alleles"


def is_vcf(line: bytes) -> bool:
    return line.startswith((b"##fileformat=VCF", b"#CHROM\t"))


def read_vcf(path: Path, options: ReadOptions, coding: Coding, scratch: IO[bytes], known: Known) -> RawCalls:
    name, notes = path.name, list[Finding]()
    lines, header_line, header, declared = text_lines(path, options, notes), 0, b"", set[str]()
    for header_line, header in lines:  # noqa: B007 (the last is the one wanted)
        if not header.startswith(b"##"):
            break
        declared.update(re.findall(r"^##FILTER=<.*?\bID=([^,>]+)", header.decode()))
    samples = [sample.strip() for sample in header.decode().rstrip().split("\t")[_FIXED_FIELDS:]]
    if not header.startswith(b"#CHROM") or not samples:
        raise InputError(
            f"{name} has no #CHROM line that names samples, separated by tabs. Export it with genotypes.",
            code="genotype-file",
        )
    collector, values = Collector(name, coding, scratch, len(samples), by_marker=True), np.empty(len(samples))
    asked = coding.settings.vcf_field
    sites, has_both, skipped = [], False, {_FAILED: list[str](), _MULTIPLE: list[str]()}

    filters, failed_calls = set[str](), 0

    def place(number: int, sample: int) -> str:
        return f"{name} line {number}, sample '{samples[sample]}'"

    for number, line in lines:
        if line.startswith(b"##"):
            continue
        *fixed, calls = line.rstrip().split(b"\t", _FIXED_FIELDS)
        keys = fixed[8].decode().split(":") if len(fixed) == _FIXED_FIELDS else []
        field = asked or ("GT" if keys[:1] == ["GT"] else "DS")
        if field not in (keys if field == "DS" else keys[:1]):
            raise InputError(
                f"{name} line {number} has no {asked or 'GT or DS'} field, or is cut short. Export it with genotypes.",
                code="genotype-file",
            )
        chromosome, position, label, reference, alternative, _, verdict = (each.decode() for each in fixed[:7])
        label = marker_name(label, chromosome, position)
        if why := _MULTIPLE if "," in alternative else _FAILED * (not _passes(verdict)):
            skipped[why].append(label)
            filters.update(verdict.strip().split(";") if why == _FAILED else ())
            continue
        if (found := calls.count(b"\t") + 1) != len(samples):
            fault = f"has {counted(found, 'sample')} instead of {len(samples):,}"
            raise InputError(f"{name} line {number} {fault}. Export the file again.", code="genotype-file")
        text, here = np.frombuffer(calls, np.uint8), functools.partial(place, number)
        if field == "DS":
            text = vcf_field(text, keys.index("DS"))
            if not plain_numbers(text, ord("\t"), values):
                values[:] = coding.numbers(text.tobytes().decode().split("\t"), here)
        elif (sample := vcf_calls(text, coding.ploidy, values)) >= 0:
            raise _bad_call(here(sample), calls.decode().split("\t")[sample], coding.ploidy)
        if "FT" in keys:
            verdicts = vcf_field(np.frombuffer(calls, np.uint8), keys.index("FT")).tobytes().decode().split("\t")
            has_failed = ~np.isin(verdicts, [each for each in set(verdicts) if _passes(each)])
            failed_calls += int(has_failed.sum())
            values[has_failed] = np.nan
        collector.add_numbers(values, here)
        has_both |= not asked and field == "GT" and "DS" in keys
        sites.append((chromosome, label, "" if alternative == "." else alternative.upper(), reference.upper()))
    if not sites:
        raise InputError(
            f"{name} has no site with two alleles that passed its FILTER. Split the others with bcftools norm -m-, "
            "or clear the filters with bcftools annotate -x FILTER.",
            code="genotype-file",
        )
    told = Findings(notes)
    for why, labels in skipped.items():
        if labels:
            message = f"{name}: left out {counted(len(labels), 'site')} {why}: {some_of(labels)}."
            told.tell("sites-left-out", message, loudly=why == _FAILED and len(labels) > len(sites))
    if unknown := sorted(filters - declared):
        told.warn(
            "sites-left-out",
            f"{name}: its header does not declare {some_of(list(map(shown, unknown)))} as a FILTER, and the sites that "
            "have it count as failed. If they are good, write PASS.",
        )
    if failed_calls:
        told.note("sites-left-out", f"{name}: {counted(failed_calls, 'call')} whose FT is not PASS, taken as missing.")
    if has_both:
        told.note("genotype-coding", f'{name}: used the calls. For its dosages, set [genomic] vcf_field = "DS".')
    chromosomes, names, *alleles = zip(*sites, strict=True)
    return collector.finish(
        string_array(as_the_job_has_them(name, samples, known, notes)),
        names,
        lambda row: f"{name} line {header_line}, sample {row + 1}",
        notes,
        alleles,
        chromosomes,
    )


def _passes(verdict: str) -> bool:
    return verdict.strip().upper() in ("PASS", ".", "")


def _bad_call(place: str, cell: str, ploidy: int) -> InputError:
    call = cell.partition(":")[0].replace("|", "/").lstrip("/").split("/")
    remedy = "Export the file again."
    if len(call) != ploidy and set(call) <= {"0", "1", "."}:
        remedy = f"If all samples have {len(call)} sets of chromosomes, set [genomic] ploidy = {len(call)}."
    kind = "diploid call" if ploidy == 2 else f"call of ploidy {ploidy}"
    return InputError(f"{place}: {shown(cell)} is no {kind} of REF and ALT. {remedy}", code="genotype-file")
