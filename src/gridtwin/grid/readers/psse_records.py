"""PSS/E's free format, which its RAW and .dyr files share."""

import re

_QUOTED = r"""'[^']*'|"[^"]*\""""
_DATA = re.compile(rf"(?:{_QUOTED}|[^/])*")
_FIELD = re.compile(rf"\s*({_QUOTED}|[^\s,]*)\s*,?")


def before_slash(line: str) -> str:
    """A slash outside quotes ends a record, and what follows it is a comment."""
    return line[: match.end()] if (match := _DATA.match(line)) else line


def record_fields(line: str) -> list[str]:
    """Commas or blanks part the fields. One that two commas leave out is empty text."""
    fields = _FIELD.findall(before_slash(line).strip())[:-1]
    return [field.strip("'\"").strip() for field in fields]
