"""What `bigeval.run` returns."""

import html
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from bigeval.errors import did_you_mean
from bigeval.results.summary_file import read_summary
from bigeval.summary import Summary

_READ_AT_ONCE = 1 << 25


class Results:
    """The tables and the summary of a run.

    Attributes:
        summary: the content of summary.json.
        folder: where the files are, or None if the run kept none.
        animals, effects, connectedness, index: the main tables, as `pyarrow.Table`. Large ones are read on first use.
    """

    def __init__(self, folder: Path, summary: Summary, *, kept: bool) -> None:
        self.summary = summary
        self.folder = folder if kept else None
        self._path = folder.resolve()
        self._report = (folder / "report.html").read_text("utf-8")
        self._tables: dict[str, pa.Table] = {}
        self._names = [name.removesuffix(".parquet") for name in summary["files"] if name.endswith(".parquet")]
        for name in self._names:
            if not kept or (folder / f"{name}.parquet").stat().st_size < _READ_AT_ONCE:
                self.table(name)

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def animals(self) -> pa.Table:
        return self.table("animals")

    @property
    def effects(self) -> pa.Table:
        return self.table("effects")

    @property
    def connectedness(self) -> pa.Table:
        return self.table("connectedness")

    @property
    def index(self) -> pa.Table:
        return self.table("index")

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        place = f", folder {self.folder}" if self.folder else ""
        return f"<bigeval.Results: {state} in {self.summary['iterations']} rounds{place}>"

    def _repr_html_(self) -> str:
        """A notebook shows the report, in a frame that keeps its styles to itself."""
        tables = html.escape(", ".join(self._names))
        return (
            f"<p><code>{html.escape(repr(self))}</code><br>Tables: {tables}.</p>"
            f'<iframe sandbox title="Report" style="width:100%;height:36em;border:1px solid #ccc" '
            f'srcdoc="{html.escape(self._report)}"></iframe>'
        )

    def table(self, name: str) -> pa.Table:
        """Return any table of the run, by its file name without the ending."""
        if name not in self._names:
            raise KeyError(f"This run has no table '{name}'.{did_you_mean(name, self._names)} It has {self._names}.")
        if name not in self._tables:
            table = pq.ParquetFile(self._path / f"{name}.parquet").read()
            if (read_summary(self._path) or {}).get("run") != self.summary["run"]:
                raise RuntimeError(f"Another run has replaced the results in {self._path}.")
            self._tables[name] = table
        return self._tables[name]
