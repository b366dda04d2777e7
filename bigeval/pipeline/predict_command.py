"""`bigeval predict`."""

from pathlib import Path
from typing import Any

import click

from bigeval.commands import PATH, command


@click.command()
@click.argument("results", type=PATH)
@click.argument("genotypes", type=PATH)
@click.option(
    "--out", type=PATH, metavar="FILE", default="predictions.parquet", show_default=True, help="Parquet, or .csv."
)
@click.option(
    "--coding", type=click.Choice(["0/1/2", "-1/0/1", "0/1"]), help="Of a marker table. [default: as its numbers show]"
)
@click.option("--missing", multiple=True, metavar="CODE", help="A further code for a missing call.")
@click.option("--dosage-tolerance", type=click.FloatRange(0, 0.5), help="Round dosages within it. [default: none]")
@click.option("--id-column", metavar="NAME", help="The column of the animals' IDs. [default: detected]")
@click.option("--vcf-field", type=click.Choice(["GT", "DS"]), help="Calls or dosages. [default: GT if there is one]")
def predict(results: Path, genotypes: Path, out: Path, missing: tuple[str, ...], **keys: Any) -> None:
    """Predict newly genotyped animals from the marker effects in a results folder."""
    with command():
        from bigeval.job.sections.genomic import Genomic
        from bigeval.pipeline.predict import write_predictions

        given = {key: value for key, value in (keys | {"missing": list(missing) or None}).items() if value is not None}
        write_predictions(results, genotypes, Genomic.model_validate(given), out)
