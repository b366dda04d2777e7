"""The one error that users are expected to meet, and help in wording it."""

import difflib
import json
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """The input or the job is at fault. The message names the place and the remedy.

    Attributes:
        code: a short, stable name for the kind of fault, which the manual lists.
    """

    def __init__(self, *args: object, code: str = "bad-argument") -> None:
        super().__init__(*args)
        self.code = code

    def _render_traceback_(self) -> list[str]:
        """IPython shows this in place of bigeval's own frames, which say nothing of the input."""
        return [f"InputError: {self} [{self.code}]"]


class Failure(OSError):
    """Something that the run depends on has failed, and the input is not at fault."""

    code = "system-failure"


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a sentence, with a leading space, that suggests the closest choice; or nothing."""
    by_folded = {choice.casefold(): choice for choice in choices}
    closest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[closest[0]]}'?" if closest else ""


def some_of(items: Sequence[str], total: int | None = None, most: int = 5) -> str:
    """List the first few items and count the rest. `total` counts items that were never fetched."""
    shown = items[:most]
    rest = (len(items) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest > 0 else "")


def counted(number: int, noun: str) -> str:
    """Return '1 record' or '1,200 records'."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def toml_list(items: Sequence[str]) -> str:
    """Spell a list as it can be pasted into a job."""
    return json.dumps(list(items), ensure_ascii=False)
