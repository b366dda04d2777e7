"""The words that people write for an animal that is not known. None has a digit."""

_WORDS = (
    "unk|unkn|unknown|unkown|unknwn|not.?(?:known|recorded|available)|missing|none|null|nan|n/?a|n\\.a"
    "|unbekannt|inconnue?|desconocid[oa]|desconhecid[oa]|sconosciut[oa]|onbekend|okänd|ukendt|ukjent|tuntematon|nieznan[ya]"
    "|неизвест(?:ен|н[оаы]й?)|不明|未知|ｕｎｋ(?:ｎｏｗｎ)?|ｎｏｎｅ|ｎ／?ａ"
)
_ROLE = "(?:sire|dam|father|mother|parent|male|female)"
# Spreadsheets' errors say no more than a dash does.
PATTERN = (
    rf"(?i:[<(\[]?(?:(?:{_ROLE}.?)?(?:{_WORDS})(?:.?{_ROLE})?|no.?{_ROLE})\.?[>)\]]?"
    r"|\\N|[-–—?*]+|#(?:N/A|NV|REF!|VALUE!|NAME\?))"
)
