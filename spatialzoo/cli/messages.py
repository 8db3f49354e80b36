"""The library's messages as a command prints them: on one line, with flags in place of Python."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

# Text in quotes is the user's own, or a value, and is never changed.
_QUOTED = r"""(?<![\w=])(?:'[^']*'|"[^"]*")(?!\w)"""
_VALUE = r"""True|False|None|"[^"]*"|'[^']*'|\[[^]]*]|\([^)]*\)|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"""
_KEYWORD = (
    rf"`(?P<marked>\w+)`|(?<![\w(-])(?P<name>\w+)=(?P<value>{_VALUE})?"
    r"|(?<![\w./\\-])(?<!group )(?P<bare>[a-z]+(?:_[a-z]+)+)(?![\w(/\\]|\.\w)"
)

# The calls for which a command has something of its own.
_CALLS: dict[str, str | Callable[[re.Match], str]] = {
    r"(?<==) (?:to|in) sz\.[\w.]*\w(?: or sz\.[\w.]*\w)*": "",
    r"""priors=\{["'](\w+)["']: ([^{}]*)\}""": r'--prior "\1=\2"',
    r"pm\.(\w+)\.dist\(": r"\1(",
    r"(?:sz\.geometry\.)?make_mesh\(\.\.\., (\w+)=([^()]*)\)": lambda found: (
        f"--mesh-{found[1].replace('_', '-')} {found[2]}"
    ),
    r"sz\.(?:sample|save)\b": "spatialzoo fit",
    r"sz\.(?:predict|outputs\.fitted)\b(?!\()": "spatialzoo predict",
    r"sz\.compare\b(?!\()": "spatialzoo compare",
    r"sz\.check\b(?:\([^()]*\))?": "spatialzoo check",
    r"sz\.write_report\b(?:\([^()]*\))?": "spatialzoo report",
    r"sz\.diagnostics\.cross_validate\b(?!\()": "spatialzoo cross-validate",
    r"sz\.data_adapters\.add_rutting\b": "spatialzoo prepare rutting",
    r"\ba RoadNetwork\b": "a map of lines",
    r" or \S+ in Python": "",
}
_PYTHON = re.compile(
    r"\b(?:sz|pm|az|pd|np|idata|xarray|shapely|GeoDataFrame)\.(?!nc\b|csv\b)[a-zA-Z_]"
    r"|\b[a-z]+_[a-z_]+\(|\btable\[|\bmake_mesh\b|\bnetwork_from_|\bread_(?:table|graph)\b"
)
_UNKNOWN_KEYWORD = re.compile(r"(?<![\w-])[a-z_]{3,}=")


def reason(error: BaseException) -> str:
    """The error's message, without the "[Errno 28]" of an operating system's."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: " * bool(error.filename) + f"{error.strerror}."
    return str(error)


def with_row_count(message: str) -> str:
    """A reader counts rows as a spreadsheet does, and names its file first. The rest do not."""
    is_of_table = re.search(r" in rows? \d", message) and not re.match(r".*?\.\w+: ", message)
    return message + " The first row of data is row 0." * bool(is_of_table)


def for_a_command(message: str, flags: Mapping[str, str]) -> str:
    """Keywords become flags, and advice that can be followed only in Python is left out."""
    message = re.sub(r"\s*\n\s*", " ", message.strip())
    for call, ours in _CALLS.items():
        message = re.sub(call, ours, message)
    cause, *advice = _split(in_flags(message, flags), r"(?<=[.?]) +")
    kept = [_without_python(cause, keep_first=True), *map(_without_python, advice)]
    return " ".join(filter(None, kept))


def in_flags(message: str, flags: Mapping[str, str]) -> str:
    """The library's `decimal=","` and `dayfirst=True` as this command's own options."""

    def flag(match: re.Match) -> str:
        name, value = match["marked"] or match["name"] or match["bare"], match["value"] or ""
        if name not in flags:
            return match[0]
        if name == "log_likelihood" and value == "False":
            value = "none"
        if value in ("True", "False"):
            return flags[name] if value == "True" else flags[name].replace("--", "--no-", 1)
        if value[:1] in ("[", "("):
            value = value[1:-1].replace(", ", " ")
        return f"{flags[name]} {value}".rstrip()

    return re.sub(f"{_QUOTED}|{_KEYWORD}", flag, message)


@contextmanager
def with_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """For a step whose keywords have flags of their own, as the graph's `layer` has."""
    from spatialzoo.errors import InputError

    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    except InputError as error:
        raise InputError(in_flags(str(error), flags)) from None
    finally:
        for warning in caught:
            warnings.warn(in_flags(str(warning.message), flags), warning.category, stacklevel=1)


def _without_python(sentence: str, keep_first: bool = False) -> str:
    """The sentence less those of its clauses and alternatives that need Python."""
    clauses = _split(sentence.removesuffix("."), r"(?=; |, or )")
    kept = [x for k, x in enumerate(clauses) if (keep_first and k == 0) or not needs_python(x)]
    if len(kept) == len(clauses):
        return sentence
    text = re.sub(r"^[;,] (?:or )?", "", "".join(kept))
    return text and (text if keep_first else text[0].upper() + text[1:]) + "."


def needs_python(text: str) -> bool:
    """Whether it names a call, or a keyword that is not within a formula's brackets."""
    text = _masked(text)
    return bool(_PYTHON.search(text) or _UNKNOWN_KEYWORD.search(re.sub(r"\(.*\)", "", text)))


def _split(text: str, separator: str) -> list[str]:
    """As `re.split`, but never within quotes."""
    cuts = [end for match in re.finditer(separator, _masked(text)) for end in match.span()]
    ends = [0, *cuts, len(text)]
    return [text[start:stop] for start, stop in zip(ends[::2], ends[1::2], strict=True)]


def _masked(text: str) -> str:
    return re.sub(_QUOTED, lambda match: "'" * len(match[0]), text)
