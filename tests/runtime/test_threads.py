"""Work handed to other threads comes back in order, with its errors."""

import pytest

from bigeval.errors import InputError
from bigeval.runtime.threads import ahead


@pytest.mark.parametrize("threads", [1, 2])
def test_reading_ahead_keeps_the_order_of_items_and_errors(threads):
    def items():
        yield from (0, None, [])
        raise InputError("the fourth")

    taken = []
    with pytest.raises(InputError, match="the fourth"):
        taken.extend(ahead(items(), threads))
    assert taken == [0, None, []]
    assert not list(ahead([], threads))
