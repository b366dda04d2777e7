"""The main results, in a sentence each, for the first screen."""

from collections.abc import Iterator

from bigeval.errors import counted, some_of
from bigeval.report.connectedness import connectedness_answer
from bigeval.report.page import effect_name, label, number, with_error
from bigeval.summary import Summary

_MOST = 4  # traits in a sentence


def answers(summary: Summary) -> list[str]:
    return [*_of_the_evaluation(summary), *_of_its_checks(summary)]


def _listed(lead: str, items: list[str]) -> list[str]:
    return [f"{lead}: {some_of(items, most=_MOST)}."] if items else []


def _of_the_evaluation(summary: Summary) -> Iterator[str]:
    ratios = summary["reml"]["ratios"] if "reml" in summary else []
    heritabilities = [
        f"{label(row['labels'][0].removeprefix('animal:'))} {with_error(row['estimate'], row['se'], 1.0)}"
        for row in ratios
        if row["kind"] == "heritability" and row["estimate"] is not None
    ]
    yield from _listed("Heritability", heritabilities)
    trends = summary["trends"]["traits"] if "trends" in summary else {}
    slopes = {trait: row["slopes"].get("genetic") for trait, row in trends.items()}
    yield from _listed(
        "Genetic change a year",
        [f"{label(trait)} {number(slope, digits=2)}" for trait, slope in slopes.items() if slope],
    )
    tests = summary["association"]["effects"] if "association" in summary else []
    found = [
        f"{row['significant']:,} of {row['tested']:,} for "
        f"{effect_name(row['term'], row['trait'], row['coefficient'] or None)}"
        for row in tests
    ]
    yield from _listed("Significant markers", found)
    indices = summary["index"]["traits"] if "index" in summary else {}
    sizes = [
        f"{row['mean_active']:,.0f} for {label(trait)}" for trait, row in indices.items() if row.get("mean_active")
    ]
    yield from _listed("Records in a candidate's index, on average", sizes)


def _of_its_checks(summary: Summary) -> Iterator[str]:
    if validation := summary.get("validation"):
        doubtful = [effect_name(row["term"], row["trait"]) for row in validation["results"] if row["doubtful"]]
        failed = [
            f"test {row['test']} of {label(row['trait'])}"
            for row in validation.get("tests", [])
            if row["verdict"] == "fail"
        ]
        judged = [row for row in validation["results"] if row["dispersion"] is not None]
        if doubtful or failed:
            yield from _listed("Validation casts doubt on", list(dict.fromkeys([*doubtful, *failed])))
        elif judged:
            yield f"Validation finds no clear bias in {counted(len(judged), 'genetic effect')} of the young animals."
    if "connectedness" in summary:
        yield connectedness_answer(summary["connectedness"])
