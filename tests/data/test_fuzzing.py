import subprocess
import sys

import pytest

from tests.commands import ENVIRONMENT
from tests.fuzzing import SAMPLES


@pytest.mark.slow
def test_damaged_files_end_in_a_result_or_a_refusal():
    done = subprocess.run([sys.executable, "-m", "tests.fuzzing", "8"], env=ENVIRONMENT, capture_output=True, text=True)
    assert done.stdout == f"0 faults in {8 * len(SAMPLES)} cases.\n", done.stdout + done.stderr
