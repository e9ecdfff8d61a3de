"""The one place that reads a YAML config: any common encoding in, plain data out, within fixed limits."""

import codecs
import copy
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from lightning_mfg.problem.errors import InputError

# Each holds with aliases expanded. Every key, number, text, list and mapping is one value.
MAX_BYTES, MAX_VALUES, MAX_DEPTH = 1_000_000, 50_000, 20

Place = tuple[str | int, ...]  # The keys that lead to a value, from the top or from an item of a list.

_MARKS = {  # UTF-32's marks come first, since one of them starts with UTF-16's.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_DIGITS = r"[0-9](?:_?[0-9]){0,400}"
_WHOLE = re.compile(rf"[-+]?{_DIGITS}")
_REAL = re.compile(rf"[-+]?(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?")
_COMMA = re.compile(r"[-+]?[0-9][0-9._]*(?:,[0-9][0-9._]*)+(?:[eE][-+]?[0-9]+)?")
_WORDS: dict[str, Any] = {"": None, "~": None, "null": None}
_WORDS |= dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)
_WORDS |= {word: float(word.replace(".", "")) for word in (".inf", "+.inf", "-.inf", ".nan")}
_TAG = "tag:yaml.org,2002:"
_DATA_TAGS = {_TAG + name for name in ("str", "int", "float", "bool", "null", "seq", "map")}


def read_config(path: str | Path) -> dict[str, Any]:
    """The settings in a YAML file. Whatever is wrong with the file raises an `InputError` of one line."""
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder: give the path of a config file, such as a run's config.yaml.")
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"The config file {path} does not exist: check the path.") from None
    except OSError as error:
        raise InputError(f"The config file {path} cannot be read ({error.strerror}): check it.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES:,} bytes for a config: make it smaller.")
    return parse_config(_decode(raw, str(path)), str(path))


def parse_config(text: str, name: str) -> dict[str, Any]:
    """The settings in YAML text, which errors call `name`. Keys are always text; no text gives `{}`."""
    if len(text) > MAX_BYTES:
        raise InputError(f"{name} is over the limit of {MAX_BYTES:,} bytes for a config: make it smaller.")
    text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    # Text pasted from a web page has no-break spaces, which YAML would take for parts of the words.
    text = text.replace("\xa0", " ")
    if found := yaml.reader.Reader.NON_PRINTABLE.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{name}, line {line}: U+{ord(found[0]):04X} is not text. Save the file as UTF-8.")
    try:
        return _Builder(text, name).document()
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_error(error, text, name)) from None


def _decode(raw: bytes, name: str) -> str:
    marked = [encoding for encoding, marks in _MARKS.items() if raw.startswith(marks)]
    try:
        if marked or 0 in raw[:2]:
            return raw.decode(marked[0] if marked else "utf-16-be" if raw[0] == 0 else "utf-16-le")
        # Line by line, since a file that two editors have saved may hold both encodings.
        return "".join(
            line.decode("utf-8" if line.decode(errors="ignore").encode() == line else "cp1252")
            for line in raw.splitlines(keepends=True)
        )
    except UnicodeDecodeError:
        raise InputError(f"{name} is not text in UTF-8, UTF-16 or Windows-1252: save it as UTF-8.") from None


def _syntax_error(error: yaml.MarkedYAMLError, text: str, name: str) -> str:
    marks = [mark.line for mark in (error.context_mark, error.problem_mark) if mark] or [0]
    where, line = f"{name}, line {marks[-1] + 1}", "".join(text.split("\n")[marks[-1] : marks[-1] + 1])
    if "nesting depth" in str(error.problem):  # The parser looks ahead, and may meet a limit of its own.
        return f"{where}: over the limit of {MAX_DEPTH} levels of nesting. Use fewer."
    if "\t" in line:
        return f"{where}: YAML does not allow a tab here. Use spaces."
    since = f" ({error.context} from line {marks[0] + 1})" if marks[0] != marks[-1] else ""
    return (
        f"{where}: {line.strip()[:40]!r} is not valid YAML: {error.problem}{since}. "
        "Check the indentation, the quotes and brackets, and that a space follows each colon."
    )


class _Builder:
    """Builds data from the parser's events, so that no tag constructs anything and limits act at once."""

    def __init__(self, text: str, name: str) -> None:
        self.events: Iterator[Any] = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self.name, self.values, self.characters, self.deepest = name, 0, 0, 0
        self.anchors: dict[str, tuple[Any, int, int, int]] = {}
        self.lines: dict[Place, int] = {}  # Where each setting was given.

    def document(self) -> dict[str, Any]:
        config = None
        for event in self.events:
            if not isinstance(event, yaml.NodeEvent):
                continue
            if config is not None and getattr(event, "value", None) != "":
                raise self._error(event, "a second document starts here. Remove the `---` above it.")
            value = self._value(event, (), 0)
            if not isinstance(value, dict | None):
                raise self._error(event, "a config is a mapping. Write `key: value` lines, such as `model:`.")
            config = config if value is None else value
        return config or {}

    def _value(self, event: Any, path: Place, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self._error(event, f"*{event.anchor:.40} refers to nothing complete. Define it above.")
            value, values, characters, height = self.anchors[str(event.anchor)]
            self._count(event, values, characters, depth + height)
            return copy.deepcopy(value)
        if event.tag is not None and event.tag not in _DATA_TAGS:
            tag = event.tag.replace(_TAG, "!!")
            raise self._error(
                event, f"the tag {tag!r:.60} is not allowed. A config is plain data: remove it."
            )
        values, characters, deepest, self.deepest = self.values, self.characters, self.deepest, 0
        if isinstance(event, yaml.ScalarEvent):
            self._count(event, 1, len(event.value), depth)
            value = self._scalar(event)
        else:
            self._count(event, 1, 0, depth + 1)
            is_list = isinstance(event, yaml.SequenceStartEvent)
            value = self._list(depth + 1) if is_list else self._mapping(path, depth + 1)
        if event.anchor:
            size = (self.values - values, self.characters - characters, self.deepest - depth)
            self.anchors[event.anchor] = (value, *size)
        self.deepest = max(self.deepest, deepest)
        return value

    def _scalar(self, event: Any) -> Any:
        if event.tag == _TAG + "str" or (event.style and event.tag is None):
            return event.value
        # YAML 1.1 would read 1e-3 as text, 010 as eight and 1:30 as ninety.
        text = event.value.replace("−", "-")
        if _COMMA.fullmatch(text):
            raise self._comma(event, text)
        if _WHOLE.fullmatch(text) and event.tag != _TAG + "float":
            return int(text)
        return float(text) if _REAL.fullmatch(text) else _WORDS.get(text.lower(), event.value)

    def _list(self, depth: int) -> list[Any]:
        events, items = [], []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            events.append(event)
            items.append(self._value(event, (event.start_mark.index,), depth))
        # [1,5] is two numbers, but [1,5, 2,5] has commas of two kinds.
        split = [(a, b) for a, b in pairwise(events) if _split_number(a, b)]
        if split and any(b.start_mark.index - a.end_mark.index > 1 for a, b in pairwise(events)):
            raise self._comma(split[0][0], ",".join(part.value for part in split[0]))
        return items

    def _mapping(self, path: Place, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        event: Any = None
        while not isinstance(key := next(self.events), yaml.MappingEndEvent):
            if not isinstance(key, yaml.ScalarEvent) or key.tag not in (None, *_DATA_TAGS):
                raise self._error(key, "a key must be a plain name. Write `name: value`.")
            if _split_number(event, key):
                raise self._comma(key, f"{event.value},{key.value}")
            # `trainer.max_steps` is another spelling of `max_steps` inside `trainer`.
            place, event = (*path, *key.value.split(".")), next(self.events)
            self._count(key, 1, len(key.value), max(depth, len(place)))
            if key.value in own or (place in self.lines and not isinstance(event, yaml.MappingStartEvent)):
                first = self.lines[place]
                raise self._error(key, f"{key.value!r:.60} is given twice, first on line {first}. Keep one.")
            self.lines[place] = _line(key)
            own[key.value] = self._value(event, place, depth)
        if "<<" in own:
            sources = own.pop("<<")
            for source in reversed(sources) if isinstance(sources, list) else [sources]:
                if not isinstance(source, dict):
                    raise self._error(event, "`<<` merges mappings only. Give it the alias of one.")
                merged |= source
        return merged | own

    def _count(self, event: Any, values: int, characters: int, depth: int) -> None:
        self.values, self.characters = self.values + values, self.characters + characters
        self.deepest = max(self.deepest, depth)
        for amount, limit, unit in (
            (self.values, MAX_VALUES, "values"),
            (self.characters, MAX_BYTES, "bytes"),
            (depth, MAX_DEPTH, "levels of nesting"),
        ):
            if amount > limit:
                raise self._error(event, f"over the limit of {limit:,} {unit}, aliases expanded. Use fewer.")

    def _comma(self, event: Any, text: str) -> InputError:
        fix = "Write a decimal point (0.5), no comma in thousands (1000), and a list as [1, 2]."
        return self._error(event, f"{text:.40} has a comma in a number. {fix}")

    def _error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self.name}, line {_line(event)}: {message}")


def _line(event: Any) -> int:
    return event.start_mark.line + 1


def _split_number(first: Any, second: Any) -> bool:
    """Whether two neighbours inside brackets read as one number with a decimal comma."""
    return (
        all(isinstance(event, yaml.ScalarEvent) and not event.style for event in (first, second))
        and second.start_mark.index == first.end_mark.index + 1
        and _line(first) == _line(second)
        and bool(_WHOLE.fullmatch(first.value) and re.fullmatch(r"[0-9]+([eE][-+]?[0-9]+)?", second.value))
    )
