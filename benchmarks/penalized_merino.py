"""The worked example of docs/penalized-reml.md: cross-validation on six Merino traits, beside one plain fit.

python benchmarks/penalized_merino.py [--data ../shared/data] [--traits 6] [--threads 1]
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import pyarrow.csv

import bigeval

TRAITS = ["Crimp", "Densty", "Diamtr", "Yield", "Bodywt", "Woolwt"]


def merino_job(data, traits):
    """Rows without a sex or an ID are left out, and so are an ID's further rows, as the data's authors do."""
    options = pyarrow.csv.ConvertOptions(strings_can_be_null=True)
    table = pyarrow.csv.read_csv(data / "merino-wool" / "merino.csv.gz", convert_options=options)
    table = table.filter(pc.and_(table["Id"].is_valid(), table["Sex"].is_valid()))
    table = table.take(np.sort(np.unique(table["Id"].to_pylist(), return_index=True)[1]))
    return {
        "data": {"records": table, "pedigree": table},
        "pedigree": {"animal": "Id", "sire": "SId", "dam": "DId"},
        "traits": dict.fromkeys(traits, "Yearbi:Sex + Birls + animal(Id)"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--traits", type=int, default=6)
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    bigeval.run(merino_job(options.data, TRAITS[:2]) | {"reml": {}})  # loads the kernels
    job = merino_job(options.data, TRAITS[: options.traits])
    plain, tuned = (
        bigeval.run(job | {"reml": reml}, threads=options.threads).summary for reml in ({}, {"penalty": "log"})
    )
    penalty = tuned["reml"]["penalty"]
    print(*(note for note in tuned["notes"] if note.startswith(("Choosing", "psi", "Functions"))), sep="\n")
    print("Unpenalized", *(note for note in plain["notes"] if note.startswith("Functions")))
    print(
        "Validation -2logL by psi:",
        *(f"{each['psi']:g}: {each['minus_2_log_l']:.3f}," for each in penalty["cross_validation"]),
    )
    seconds = [summary["seconds"]["reml"] for summary in (plain, tuned)]
    print(f"Plain fit ({plain['reml']['method']}, {plain['reml']['rounds']} rounds): {seconds[0]:.1f} s")
    print(f"With cross-validation: {seconds[1]:.1f} s, {seconds[1] / seconds[0]:.1f} times")
    if not (plain["converged"] and tuned["converged"]):
        raise SystemExit("A fit did not converge.")


if __name__ == "__main__":
    main()
