"""YAML from a config file or a flag, as plain data within fixed limits."""

import re
from itertools import accumulate, chain, pairwise
from typing import Any

import yaml
from yaml.constructor import ConstructorError

from lightning_mfg.problem.errors import InputError

# Each holds with aliases expanded. Every key, number, text, list and mapping is one value.
MAX_BYTES, MAX_VALUES, MAX_DEPTH = 1_000_000, 50_000, 20
_LIMITS = f"over the limit of {MAX_BYTES:,} bytes, {MAX_VALUES:,} values or {MAX_DEPTH} levels of nesting"
_INT, _FLOAT, _STR, _MERGE = (f"tag:yaml.org,2002:{name}" for name in ("int", "float", "str", "merge"))
_NUMBERS = {_INT: r"\d[\d_]*", _FLOAT: r"(\d[\d_]*(\.[\d_]*)?|\.\d+)(e[-+−]?\d+)?|\.inf|\.nan"}
_COMMA_FIX = "Write a decimal point (0.5), no comma in thousands (1000), and a list as [1, 2]"


def read_config(path: str) -> dict[str, Any]:
    """The settings in a YAML file. Whatever is wrong with the file raises an `InputError` of one line."""
    try:
        with open(path, "rb") as file:
            if len(raw := file.read(MAX_BYTES + 1)) > MAX_BYTES:
                raise InputError(f"{path} is over the limit of {MAX_BYTES:,} bytes: make it smaller.")
        text = yaml.reader.Reader(raw).buffer.removesuffix("\0")
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): give the path of a YAML file.") from None
    except yaml.reader.ReaderError as error:
        line = len(raw[: error.position + 1].splitlines())
        raise InputError(f"{path} is not text in UTF-8, near line {line}: save it as UTF-8.") from None
    # Text pasted from a web page has no-break spaces, which YAML would take for parts of the words.
    if not isinstance(config := parse_yaml(text.replace("\xa0", " "), str(path)), dict | None):
        raise InputError(f"{path} is not a mapping: write `key: value` lines, with a space after the colon.")
    return config or {}


def parse_yaml(text: str, name: str) -> Any:
    """The data in a text, which errors call `name`."""
    opens, closes = yaml.CollectionStartEvent, yaml.CollectionEndEvent
    try:
        depths = accumulate(isinstance(x, opens) - isinstance(x, closes) for x in yaml.parse(text, _Loader))
        if all(depth <= MAX_DEPTH for depth in depths):  # The loader recurses before it can check.
            return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        if "nesting depth" not in str(error.problem):  # The parser has a limit of its own.
            raise InputError(_in_one_line(error, text, name)) from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        raise InputError(f"{name} has a value that cannot be read ({error!r:.80}): correct it.") from None
    raise InputError(f"{name} is {_LIMITS}: use fewer.")


def _in_one_line(error: Any, text: str, name: str) -> str:
    line, first = error.problem_mark.line, (error.context_mark or error.problem_mark).line
    where = name if name.startswith("--") else f"{name}, line {line + 1}"
    if isinstance(error, ConstructorError):
        return f"{where}: {error.problem:.160}."
    since = f" ({error.context} from line {first + 1})" if first != line else ""
    fix = "Check the indentation (spaces, no tabs), the quotes and brackets, and a space after each colon"
    written = "".join(text.splitlines()[line : line + 1])
    return f"{where}: {written[:40]!r} is not valid YAML: {error.problem}{since}. {fix}."


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Reads numbers as Python does. To YAML 1.1, 1e-3 is text, 010 is eight and 1:30 is ninety."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [rule for rule in rules if rule[0].endswith(("bool", "null", "merge"))]
        for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_number(self, node: yaml.Node) -> float:
        node.value = self.construct_scalar(node).replace("−", "-")
        return int(node.value) if node.tag == _INT else self.construct_yaml_float(node)

    def construct_document(self, node: yaml.Node) -> Any:
        self.values, self.characters, self.lines = 0, 0, dict[tuple[object, ...], int]()
        self.check(node, ())
        return super().construct_document(node)

    def check(self, node: yaml.Node, place: tuple[object, ...]) -> None:
        """Visits a node as often as aliases repeat it. `place` has the keys that lead to it."""
        scalar = isinstance(node, yaml.ScalarNode)
        self.values, self.characters = self.values + 1, self.characters + len(node.value) * scalar
        if self.values > MAX_VALUES or self.characters > MAX_BYTES or len(place) + (not scalar) > MAX_DEPTH:
            raise ConstructorError(None, None, f"{_LIMITS}, aliases expanded. Use fewer", node.start_mark)
        if number := _with_comma(node):
            problem = f"{number:.40} has a comma in a number. {_COMMA_FIX}"
            raise ConstructorError(None, None, problem, node.start_mark)
        if isinstance(node, yaml.SequenceNode):
            for index, item in enumerate(node.value):
                self.check(item, (*place, index))
        elif isinstance(node, yaml.MappingNode):
            for key, item in node.value:
                self.check(key, (*place, None))
                key.tag = _MERGE if key.tag == _MERGE else _STR
                # `trainer.max_steps` is another spelling of `max_steps` inside `trainer`.
                if (inside := (*place, *self.construct_scalar(key).split("."))) in self.lines:
                    problem = (
                        f"{key.value!r:.60} is given twice, first on line {self.lines[inside]}. Keep one"
                    )
                    raise ConstructorError(None, None, problem, key.start_mark)
                self.lines[inside] = key.start_mark.line + 1
                self.check(item, inside)


for _tag, _form in _NUMBERS.items():
    _Loader.add_implicit_resolver(_tag, re.compile(f"[-+−]?({_form})$", re.IGNORECASE), None)
    _Loader.add_constructor(_tag, _Loader.construct_number)


def _with_comma(node: Any) -> str | None:
    """A number with a comma, as in 0,5 or {rate: 0,5} or [1,5, 2,5] or [1,000]. But [1,5] is two numbers."""
    if isinstance(node, yaml.ScalarNode):
        number = not node.style and re.fullmatch(r"[-+−]?\d[\d._]*(,\d[\d._]*)+([eE][-+−]?\d+)?", node.value)
        return node.value if number else None
    in_list = isinstance(node, yaml.SequenceNode)
    pairs = list(pairwise(node.value if in_list else chain(*node.value))) if node.flow_style else []
    touching = [(a, b) for a, b in pairs if b.start_mark.index == a.end_mark.index + 1]
    form = r"0\d+" if in_list and touching == pairs else r"\d+([eE][-+−]?\d+)?"
    numbers = ((a.value, b.value) for a, b in touching if a.tag == _INT and b.tag in _NUMBERS)
    return next((f"{a},{b}" for a, b in numbers if re.fullmatch(form, b)), None)
