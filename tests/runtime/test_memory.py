"""The memory budget, streaming, and answers that do not depend on either."""

import re
import sys
import tracemalloc

import numpy as np
import psutil
import pytest

import bigeval
from bigeval.data.ingest import records
from bigeval.inference.solve_many import Rows, solve_many
from bigeval.mme import chunks
from bigeval.mme.memory import declare_equations
from bigeval.mme.problem import Problem
from bigeval.runtime import memory
from bigeval.runtime.memory import MB, machine_limit, parse_size, size_text
from bigeval.runtime.memory_plan import Limit, total
from bigeval.runtime.resources import usable_cores
from tests.commands import command, finish, herds, start_command, summary_of
from tests.engines import opened_study
from tests.scenarios import random_scenario
from tests.twin import by_key


@pytest.mark.parametrize(
    ("text", "size"),
    [("2GB", 2 * 10**9), ("500 mb", 500 * MB), ("1.5GiB", 3 << 29), ("4G", 4 * 10**9), ("2", None), ("-1GB", None)],
)
def test_sizes(text, size):
    assert parse_size(text) == size


def test_an_amount_in_a_message_is_enough():
    for size in np.random.default_rng(0).lognormal(21, 2, 500).astype(int):
        assert size <= parse_size(size_text(size)) + 1 <= 1.01 * size + MB + 1


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/job/step", {"job/memory.max": 900 * MB, "job/step/memory.max": "max"}, 900 * MB),
        ("0::/job", {"job/memory.max": 900 * MB, "job/memory.high": 800 * MB, "memory.high": "max"}, 800 * MB),
        ("0::/", {"memory.max": 700 * MB}, 700 * MB),
        ("5:cpu:/other\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 600 * MB}, 600 * MB),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, psutil.virtual_memory().total),
    ],
)
def test_the_limit_of_a_container_or_batch_job(tmp_path, membership, files, limit):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert machine_limit(tmp_path, tmp_path / "membership") == limit


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/pod/box", {"pod/cpu.max": "250000 100000", "pod/box/cpu.max": "max 100000"}, 3),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": 50000, "cpu,cpuacct/cpu.cfs_period_us": 100000}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_the_cpu_quota_of_a_container(tmp_path, monkeypatch, membership, files, cores):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert usable_cores(tmp_path, tmp_path / "membership") == cores


@pytest.mark.parametrize("seed", range(8))
def test_streamed_records_give_the_same_answer(seed, monkeypatch, caplog):
    monkeypatch.setattr(records, "CHUNK", 16)
    job = random_scenario(seed).job(solver={"method": "direct" if seed == 7 else "iterative", "tolerance": 1e-12})
    resident = by_key(bigeval.run(job, threads=1))
    monkeypatch.setattr(Problem, "record_bytes", 1500 * (seed % 2))
    if seed == 5:
        monkeypatch.delattr(chunks.os, "preadv", raising=False)  # as on Windows
    with caplog.at_level("INFO", "bigeval"):
        assert by_key(bigeval.run(job, threads=1 + seed % 3)) == pytest.approx(resident, abs=1e-7)
    assert "Streaming" in caplog.text


@pytest.mark.parametrize("budget", [0, 1 << 28], ids=["streamed", "resident"])
@pytest.mark.parametrize("threads", [1, 3])
def test_many_right_hand_sides_at_once_and_as_tasks(tmp_path, monkeypatch, threads, budget):
    monkeypatch.setattr(records, "CHUNK", 100)
    monkeypatch.setattr(Problem, "record_bytes", budget)
    with opened_study(herds(tmp_path, animals=400, traits=2, groups=True), threads=threads) as study:
        equations, problem, size = study.equations(), study.problem, study.problem.design.size
        # Columns of different scales converge in different rounds, and one is zero.
        x = np.random.default_rng(0).normal(size=(5, size)) * np.array([1, 1e6, 0, 1e-6, 1])[:, None]
        x[:, equations.dropped()] = 0.0
        x[4, problem.design.fixed_size + 60 :] = 0.0
        b = np.zeros(x.shape)
        equations.residuals(list(b.copy()), list(x), list(b))  # b = -C x, with x's fixed part made to fit
        together = equations.solve(-b, tolerance=1e-12)
        apart = solve_many(study.runner, problem, lambda _, solve, rows: solve(rows), -b, Rows(0 * b), 1e-12).rows
    assert together.converged
    for found in (together.x, apart):
        assert (abs(found - x) <= 1e-6 * abs(x).max(axis=1, keepdims=True)).all()


def test_the_prediction_covers_threads_that_all_write_to_the_dams(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "CHUNK", 2000)
    monkeypatch.setattr("bigeval.runtime.threads._SMALLEST_PIECE", 100)
    with opened_study(herds(tmp_path, animals=30_000, maternal=True, records=2), threads=2) as study:
        problem = study.problem
        study.equations().solve(max_rounds=2)  # loads the kernels
        study.runner.release()
        pedigree = study.relationships()[0]
        tracemalloc.start()
        try:
            study.equations().solve(max_rounds=2)
            peak = tracemalloc.get_traced_memory()[1] + sum(np.asarray(each).nbytes for each in pedigree.links)
        finally:
            tracemalloc.stop()
    declared = declare_equations(problem, 2, Limit(1 << 40), is_analysed=False).peak()
    predicted = total(array for array in declared if array.what not in ("records", "the fixed effects"))
    assert 0.8 * predicted <= peak <= predicted


@pytest.mark.parametrize("model", [{}, {"maternal": True}], ids=["reduced", "maternal"])
def test_many_threads_keep_their_own_sums_within_one_vector(tmp_path, monkeypatch, model):
    monkeypatch.setattr(records, "CHUNK", 50)
    monkeypatch.setattr("bigeval.mme.reduced.SPECIALISE_FROM", 0)
    with opened_study(herds(tmp_path, **model), threads=24) as study:
        equations, design = study.equations(), study.problem.design
        drained = []
        monkeypatch.setattr("bigeval.mme.records.drain", lambda private, _: drained.append(len(private)))
        equations.multiply([np.ones(design.size)], [np.zeros(design.size)])
    assert design.size // 4 < sum(drained) <= design.size + 24 * design.fixed_size


def test_sums_of_many_shards_take_memory_only_where_they_are_written():
    before = psutil.Process().memory_info().rss
    sums = memory.zeros_in_small_pages(50_000_000)
    sums[::250_000] += 1.0
    assert psutil.Process().memory_info().rss - before < 20 * MB and sums[:500_001].sum() == 3


@pytest.mark.skipif(sys.platform != "linux", reason="reads the system's own record of the peak")
def test_the_amount_asked_for_is_enough_and_little_more(tmp_path):
    job = herds(tmp_path, "tolerance = 1e-3\n", animals=100_000, traits=2)
    command("run", job, "--out", tmp_path / "first")  # leaves nothing to compile
    refused = command("run", job, "--memory", "200MB", status=2)
    assert "Run it with --memory" in refused
    needed = re.search(r"Memory needed: (\S+),", command("check", job))[1]
    asked = re.search(r"--memory (\S+) or more", refused)[1]
    assert asked == needed

    report = "import atexit, sys; atexit.register(lambda: print(open('/proc/self/status').read(), file=sys.stderr))"
    messages = finish(start_command("run", job, "--memory", needed, "--store", tmp_path / "new", prelude=report))
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", messages)[1])
    assert 0.75 * parse_size(needed) <= peak <= parse_size(needed)
    assert max(summary_of(tmp_path / "results")["peak_memory"].values()) == pytest.approx(peak, rel=0.1)


def test_a_first_run_is_planned_with_its_compiling_and_not_refused_for_it(tmp_path, monkeypatch, caplog):
    def amount(has_compiled):
        monkeypatch.setattr("bigeval.pipeline.plan.has_compiled", lambda _: has_compiled)
        with pytest.raises(bigeval.InputError) as refusal:
            bigeval.run(job, memory="100MB")
        return re.search(r"--memory (\S+) or more", str(refusal.value))[1]

    job = herds(tmp_path)
    later, first = amount(True), amount(False)
    assert parse_size(first) == parse_size(later) + 90 * MB
    assert bigeval.run(job, memory=later).converged and f"may need up to {first}" in caplog.text


ANALYSES = [
    "[reliability]\nsamples = 12\n[connectedness]\ngroup = 'herd'\n",
    "[reliability]\nmethod = 'exact'\n[trends]\nby = 'year'\n",
    "[reml]\nmethod = 'exact'\n[base]\nweights = {y1 = 1}\n",
    "[genomic]\nmethod = 'markers'\n",
]


@pytest.mark.slow
@pytest.mark.parametrize("more", ANALYSES)
def test_one_refusal_names_the_amount_for_all_stages(more, tmp_path):
    job = herds(tmp_path, more, groups=True, **{"genotyped": 300, "markers": 64} if "genomic" in more else {})
    job.write_text(job.read_text().replace('method = "iterative"', ""))
    bigeval.run(job, out=tmp_path / "first")  # leaves nothing to compile
    with pytest.raises(bigeval.InputError) as refusal:
        bigeval.run(job, memory="100MB", threads=2)
    amount = re.search(r"--memory (\S+) or more", str(refusal.value))[1]
    plan = command("check", job, "--threads", "2")
    assert f"Memory needed: {amount}," in plan
    assert all(f"  {name}: " in plan for name in re.findall(r"^\[(?!genomic)(\w+)", more, re.MULTILINE))
    assert bigeval.run(job, memory=amount, threads=2).converged
    with pytest.raises(bigeval.InputError, match=f"--memory {amount} or more"):
        bigeval.run(job, memory=size_text(parse_size(amount) - MB), threads=2)


@pytest.mark.parametrize("more", ["", ANALYSES[0]])
def test_a_refused_import_names_an_amount_for_the_whole_job(more, tmp_path):
    job = herds(tmp_path, more, animals=200_000, traits=2, groups=True)
    with pytest.raises(bigeval.InputError, match="The import needs") as refusal:
        bigeval.run(job, memory="100MB")
    command("check", job, "--memory", re.search(r"--memory (\S+) or more", str(refusal.value))[1])


def test_the_genomic_route_gives_way_only_where_g_does_not_fit(tmp_path):
    job = herds(tmp_path, animals=6000, genotyped=4000, markers=64)
    bigeval.run(herds(tmp_path / "first", genotyped=100, markers=64))  # leaves nothing to compile

    def checked(*flags):
        said = command("check", job, "--threads", "1", *flags, status=None)
        return re.search(r"by the (\w+) route", said)[1], re.search(r"(?:needed:|needs about) ([\d.]+[MG]B)", said)[1]

    dense, markers = checked(), checked("--memory", "100MB")
    assert (dense[0], markers[0]) == ("dense", "markers")
    assert (checked("--memory", dense[1]), checked("--memory", markers[1])) == (dense, markers)
