"""The usual header names for an animal and its parents."""

import re
import unicodedata
from collections.abc import Sequence

_WORDS = {
    "animal": """
        id animal anim ani indiv individual ind iid progeny self offspring child calf lamb tier tiernummer
        dier individu individuo individ djur dyr elain zwierze osobnik zvire животное""",
    "sire": """
        sire father dad sid par1 parent1 pat paternal maleparent fatherid vater vader pere padre pai far fader
        pollenparent pollendonor isa ojciec otec отец 父 父亲""",
    "dam": """
        dam mother mum mom did par2 parent2 mat maternal femaleparent damm mutter moeder mere madre mae mor
        seedparent moder ema matka мать 母 母亲""",
    "mgs": """
        mgs mgsire maternalgrandsire maternalgrandfather damsire sireofdam muttervater muttersvater
        moedersvader morfar abuelomaterno grandperematernel""",
    "other": """
        sex gender sexe sexo geschlecht year yob born birth birthyear birthdate dob date herd flock farm breed
        gen generation group cohort weight age family fam fid familie famille familia cross litter population pop
        site location trial block plot season parity phenotype""",
}
_ROLE_OF = {word: role for role, words in _WORDS.items() for word in words.split()}
# In a pedigree these are clear enough; among records they may be anything.
_AMBIGUOUS = {"calf", "lamb", "child", "offspring", "pat", "mat", "paternal", "maternal", "far", "mor", "isa"}
_PAIRS = (
    ("male", "female"),
    ("pollen", "seed"),
    ("pollen", "female"),
    ("bull", "cow"),
    ("ram", "ewe"),
    ("boar", "sow"),
)
_AFFIXED = re.compile(r"(?:id|code)(.+)|(.+?)(?:id|no|nr|num|number|code|tag|key)")


def _stem(column: str) -> str:
    # Decomposing lets the accents go with the punctuation.
    word = "".join(filter(str.isalnum, unicodedata.normalize("NFKD", column[:100]).casefold()))
    if word not in _ROLE_OF and (affixed := _AFFIXED.fullmatch(word)):
        return affixed[1] or affixed[2]
    return word


def role_of(column: str) -> str | None:
    """Return "animal", "sire", "dam", "mgs", "other" for a name that is surely none of them, or None."""
    return _ROLE_OF.get(_stem(column))


def names_an_animal(column: str) -> bool:
    """Tell whether this is a usual header name for an animal, a sire or a dam."""
    is_ambiguous = _stem(column) in _AMBIGUOUS and not column.strip().casefold().endswith("id")
    return role_of(column) not in (None, "other") and not is_ambiguous


def may_name_the_animal(column: str) -> bool:
    """Such a name may head a class too, so it counts only beside both parents in the first three columns."""
    return _stem(column) in ("genotype", "line", "entry", "tree", "plant", "clone", "variety", "hybrid", "name", "tag")


def roles_in(header: Sequence[str]) -> list[str | None]:
    """Alone, "male" may flag the sex. Beside "female", and with no other parents, it is the sire."""
    roles, stems = [role_of(name) for name in header], [_stem(name) for name in header]
    for pair in _PAIRS if not {"sire", "dam"} & set(roles) else ():
        if set(pair) <= set(stems):
            return [{pair[0]: "sire", pair[1]: "dam"}.get(stem, role) for stem, role in zip(stems, roles, strict=True)]
    return roles
