"""The model language: "flock:year + cov(age) + animal(id)" becomes a list of terms."""

import math
import re
from dataclasses import dataclass, replace

from bigeval.errors import InputError, did_you_mean

GENETIC_KINDS = ("animal", "maternal", "sire")
MAX_DEGREE = 12
_FUNCTIONS = ("cov", "legendre", "iid", *GENETIC_KINDS)
_NAME = re.compile(r"`([^`]+)`|([\w.%#]+)")


@dataclass(frozen=True)
class Regression:
    basis: str  # "cov" or "legendre"
    column: str
    degree: int
    interval: tuple[float, float] | None = None

    @property
    def degrees(self) -> range:
        return range(0 if self.basis == "legendre" else 1, self.degree + 1)


@dataclass(frozen=True)
class Term:
    text: str
    kind: str  # "fixed", "iid" or one of GENETIC_KINDS
    columns: tuple[str, ...]  # their combinations are the levels; none for the mean or a plain regression
    regression: Regression | None = None
    matrix: str | None = None
    effect: str | None = None  # terms of a trait with one such name add into the same equations

    @property
    def name(self) -> str:
        """What the results call a genetic term."""
        return self.effect or self.kind

    @property
    def degrees(self) -> range:
        return self.regression.degrees if self.regression else range(1)

    @property
    def is_genetic(self) -> bool:
        return self.kind in GENETIC_KINDS

    @property
    def is_class(self) -> bool:
        return self.kind == "fixed" and self.regression is None


MEAN = Term("1", "fixed", ())


def parse_model(line: str) -> list[Term]:
    """Return the terms in the order written. The mean is implied, so a written 1 is left out."""
    terms: dict[tuple[object, ...], Term] = {}
    for text in _split(line, "+"):
        if not text:
            raise InputError("a term is empty. Write terms joined by +, or 1 for the mean alone.")
        if text in ("0", "1"):
            continue
        term = parse_term(text)
        same = terms.setdefault((term.kind, frozenset(term.columns), term.regression, term.effect), term)
        if same is not term:
            raise InputError(f"'{text}' repeats '{same.text}'. Remove one of them.")
    if not implies_mean(line) and (not terms or "1" in _split(line, "+")):
        raise InputError("0 takes the mean out of a model. Give it other terms, and no 1.")
    return list(terms.values())


def written(column: str) -> str:
    """Spell a column as a model must have it."""
    return column if (name := _NAME.fullmatch(column)) and name[2] and column not in ("0", "1") else f"`{column}`"


def implies_mean(line: str) -> bool:
    return "0" not in _split(line, "+")


def parse_term(text: str) -> Term:
    classes: list[str] = []
    regressions: list[Regression] = []
    randoms: list[Term] = []
    for part in _split(text, ":"):
        call = re.fullmatch(r"(\w+)\s*\((.*)\)", part, re.DOTALL)
        if not call:
            classes.append(_column(part, text))
        elif call[1] in ("cov", "legendre"):
            regressions.append(_regression(call[1], _split(call[2], ","), text))
        elif call[1] in _FUNCTIONS:
            randoms.append(_random_term(call[1], _split(call[2], ","), text))
        else:
            raise InputError(
                f"'{call[1]}' in '{text}' is not a kind of term.{did_you_mean(call[1], _FUNCTIONS)} "
                f"The kinds are {', '.join(_FUNCTIONS)}; a bare name is a fixed class."
            )
    if len(regressions) > 1 or len(randoms) > 1 or (randoms and classes):
        raise InputError(
            f"'{text}' joins parts that cannot be joined. A term is classes or one random effect, "
            "with at most one regression: herd:year, parity:cov(age), iid(herd:year)."
        )
    regression = regressions[0] if regressions else None
    if not randoms:
        return Term(text, "fixed", tuple(dict.fromkeys(classes)), regression)
    if regression and regression.basis == "legendre" and regression.interval is None:
        raise InputError(
            f"'{text}' needs the range over which its variances hold, such as "
            f"legendre({written(regression.column)}, {regression.degree}, 5, 305) for days in milk."
        )
    return replace(randoms[0], regression=regression)


def _split(text: str, separator: str) -> list[str]:
    """Split outside brackets and quotes."""
    parts, start, depth, quote = [], 0, 0, ""
    for at, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in "\"'`":
            quote = character
        elif character in "()":
            depth += 1 if character == "(" else -1
            if depth < 0:
                break
        elif character == separator and depth == 0:
            parts.append(text[start:at].strip())
            start = at + 1
    if depth or quote:
        raise InputError(f"the brackets or quotes in '{text}' do not pair up. Close each one.")
    return [*parts, text[start:].strip()]


def _column(word: str, term: str) -> str:
    name = _NAME.fullmatch(word)
    if not name:
        raise InputError(
            f"'{word}' in '{term}' is not a column name. Join terms with + and classes with :, "
            "and put a name with blanks or signs in `backticks`."
        )
    return name[1] or name[2]


def _regression(basis: str, arguments: list[str], term: str) -> Regression:
    usage = {
        "cov": "cov(column) or cov(column, degree)",
        "legendre": "legendre(column, degree) or legendre(column, degree, from, to)",
    }[basis]
    try:
        if len(arguments) not in ((1, 2) if basis == "cov" else (2, 4)):
            raise ValueError
        degree = int(arguments[1]) if len(arguments) > 1 else 1
        interval = (float(arguments[2]), float(arguments[3])) if len(arguments) == 4 else None
    except ValueError:
        raise InputError(f"cannot read '{term}'. Write {usage}, with a whole degree.") from None
    lowest = 1 if basis == "cov" else 0
    if not lowest <= degree <= MAX_DEGREE:
        raise InputError(f"the degree in '{term}' is {degree}. Use one from {lowest} to {MAX_DEGREE}.")
    if interval and not 0 < interval[1] - interval[0] < math.inf:
        raise InputError(f"the range in '{term}' is empty or endless. Give two numbers, the lower first.")
    return Regression(basis, _column(arguments[0], term), degree, interval)


def _random_term(kind: str, arguments: list[str], term: str) -> Term:
    columns = tuple(_column(word, term) for word in _split(arguments[0], ":"))
    if kind != "iid" and len(columns) > 1:
        raise InputError(f"'{term}' takes one column of animal IDs. Combined levels go in iid().")
    matrix = {"iid": ":".join(columns), "sire": "sire"}.get(kind, "genetic")
    given: dict[str, str] = {}
    for argument in arguments[1:]:
        named = re.fullmatch(r"""(name|effect)\s*=\s*(?:"([^"]+)"|'([^']+)'|(\w+))""", argument)
        if not named or named[1] in given:
            raise InputError(
                f"cannot read '{term}'. Write {kind}(column), and after the column at most one "
                'name="matrix" and one effect="row".'
            )
        given[named[1]] = named[2] or named[3] or named[4]
    matrix, effect = given.get("name", matrix), given.get("effect")
    if effect and (effect in _FUNCTIONS or not effect.isidentifier()):
        raise InputError(f"'{term}' cannot call its effect '{effect}'. Use a single word that is no kind of term.")
    if matrix in ("residual", "residual_slopes", "from") or matrix.startswith("residual["):
        raise InputError(f"'{term}' cannot call its matrix '{matrix}'. Give it another, with name=\"...\".")
    return Term(term, kind, columns, None, matrix, effect)
