"""A seeded sweep over shapes of job. Each runs from its files in just the memory that `check` names."""

import argparse
import random
import re

from common import edited_job, measured_run, needed_memory, population

from bigeval.runtime.memory import MB, parse_size

SECTIONS = {
    "calibrated reliabilities": "[reliability]\nsamples = 20\n",
    "approximate reliabilities": '[reliability]\nmethod = "approximate"\n',
    "sampled reliabilities": '[reliability]\nmethod = "monte-carlo"\nsamples = 20\n',
    "exact reliabilities": '[reliability]\nmethod = "exact"\n',
    "sampled connectedness": '[connectedness]\ngroup = "herd:year"\nmethod = "monte-carlo"\nsamples = 10\nconfirm = 4',
    "exact connectedness": '[connectedness]\ngroup = "herd"\n',
    "sampled REML": '[reml]\nmethod = "monte-carlo"\nsamples = 4\ntolerance = 1e3\n',
    "exact REML": '[reml]\nmethod = "exact"\ntolerance = 1e3\n',
    "merits": "[base]\nwhere = {year = LAST}\nweights = {y1 = 1}\n[merits.m]\nweights = {y1 = 2}\n",
    "trends": '[trends]\nby = "year"\nborn = "birth_year"\n',
    "validation": '[validation]\nby = "year"\nafter = BEFORE\n',
    "index": '[index]\ncandidates = ["CANDIDATE"]\nlambda = 0.05\n',
}
SMALL_ONLY = {"exact reliabilities", "exact REML", "exact connectedness", "index"}


def shape(rng, scale):
    """Return the flags of a population, the names of its sections, and the flags of its run."""
    animals = int(scale * rng.choice([3000, 12_000, 60_000, 300_000]))
    flags = {"traits": rng.choice([1, 1, 2, 3, 5][: 3 if animals > 1e5 else 5]), "groups": rng.random() < 0.4}
    flags |= {"missing": 0.3} if flags["traits"] > 1 and rng.random() < 0.7 else {}
    flags |= rng.choice([{}, {}, {"maternal": True}, {"records": 3}])
    if rng.random() < 0.35:
        flags |= {"genotyped": min(animals // 3, rng.choice([1500, 3000, 9000])), "markers": 2000}
    flags |= {"herds": 4} if animals < 3000 else {}
    is_small = animals * flags["traits"] <= 25_000 and flags.get("genotyped", 0) * flags["traits"] <= 2000
    names = rng.sample([name for name in SECTIONS if is_small or name not in SMALL_ONLY], rng.randrange(4))
    names = list({name.split()[-1]: name for name in names}.values())
    run = rng.choice(
        [["--threads", "1"], ["--threads", "2"], ["--threads", "2"], ["--threads", "8"], ["--workers", "2"]]
    )
    return {"animals": animals} | {name: value for name, value in flags.items() if value}, names, run


def job_of(flags, names):
    job = population(**flags)
    last = (job.parent / "pedigree.csv").read_text().rsplit("\n", 2)[1].split(",")
    text = "".join(SECTIONS[name] + "\n" for name in names).replace("CANDIDATE", last[0])
    year = int(next(cell for cell in last[3:] if re.fullmatch(r"\d{4}", cell)))
    text = text.replace("LAST", str(year)).replace("BEFORE", str(year - 2))
    return edited_job(job, "sweep", lambda own: f"{own}\n{text}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(40))
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of animals")
    options, ratios = parser.parse_args(), []
    for seed in options.seeds:
        flags, names, run = shape(random.Random(seed), options.scale)
        job = job_of(flags, names)
        amount, plan = needed_memory(job, *run)
        summary, seconds, peak = measured_run(job, "--memory", amount, *run)
        ratios.append(parse_size(amount) / peak)
        print(f"{seed}: {amount} is {ratios[-1]:.2f} of the peak, {seconds:.0f} s.", flags, *names, *run, flush=True)
        if not 1 <= ratios[-1] <= 1.4:
            print(plan, {stage: size // MB for stage, size in summary["peak_memory"].items()})
    print(f"The plan is {min(ratios):.2f} to {max(ratios):.2f} times the peak.")


if __name__ == "__main__":
    main()
