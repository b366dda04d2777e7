"""A file that changes during its import is refused, also where its second checksum is spared."""

import os

import pytest

from bigeval.data import tables
from bigeval.data.ingest import sources
from bigeval.errors import InputError
from bigeval.findings import Findings
from tests.commands import wait_until


@pytest.mark.parametrize("settled", [0, 60])
def test_a_change_that_keeps_the_size_and_the_time_of_writing(settled, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_SETTLED", settled)
    (file := tmp_path / "records.csv").write_text("id,y\na,1\n")
    before, source = file.stat(), sources.Input(file, tables.ReadOptions("records"))
    assert source.facts(Findings())["sha256"] == source.checksum
    wait_until(lambda: file.write_text("id,y\na,2\n") and file.stat().st_ctime_ns > before.st_ctime_ns)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(InputError, match="changed while it was being read"):
        source.facts(Findings())
