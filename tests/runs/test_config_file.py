"""A config gives the same settings however it was saved, or else one line that says what to mend."""

import codecs
import contextlib
import json
import math
import re

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_mfg.problem.errors import InputError
from lightning_mfg.runs.config_file import MAX_BYTES, MAX_DEPTH, MAX_VALUES, parse_yaml, read_config

TEXT = """\
# Café – 5 €
model:
  game: LQ2
  learning_rate: 0.001
trainer:
  max_steps: 1000
  default_root_dir: résultats
"""
SETTINGS = {
    "model": {"game": "LQ2", "learning_rate": 0.001},
    "trainer": {"max_steps": 1000, "default_root_dir": "résultats"},
}


def refusal(text):
    with pytest.raises(InputError) as caught:
        parse_yaml(text, "my.yaml")
    message = str(caught.value)
    assert message.startswith("my.yaml") and "\n" not in message and len(message) < 300
    return message


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_encoding_and_line_ends_do_not_change_the_settings(tmp_path, mark, encoding, newline):
    path = tmp_path / "my.yaml"
    path.write_bytes(mark + TEXT.replace("\n", newline).encode(encoding))
    assert read_config(path) == SETTINGS


@pytest.mark.parametrize(
    ("raw", "line"),
    [
        (TEXT.encode("cp1252"), 1),
        (TEXT.encode() + "# été\n".encode("cp1252"), 8),
        (TEXT.encode("utf-16-le"), 1),
        (TEXT.encode("utf-32"), 1),
        (b"a: 1\r\nb: \x00\r\n", 2),
    ],
)
def test_another_encoding_is_named_and_never_guessed(tmp_path, raw, line):
    (path := tmp_path / "my.yaml").write_bytes(raw)
    with pytest.raises(InputError, match=rf"my\.yaml .* line {line}: save it as UTF-8"):
        read_config(path)


def test_no_break_spaces_count_as_spaces(tmp_path):
    (path := tmp_path / "my.yaml").write_bytes(TEXT.replace(" ", "\xa0").encode())
    assert read_config(path) == SETTINGS


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        *[(text, 0.001) for text in ("1e-3", "1E-3", "1.e-3", "1.0e-03", ".001", "+0.001", "!!float 1e-3")],
        *[(text, 1000) for text in ("1_000", "+1000", "01000")],
        *[(text, 1000.0) for text in ("1e3", "1_000.0", "1000.", "!!float 1000")],
        *[(text, text) for text in ("16-mixed", "1:30", "2026-01-02", "1.2.3", "nan", "my_game.Crowd")],
        ("−0.5", -0.5),
        ("-.inf", -math.inf),
        ("'1e-3'", "1e-3"),
        ('"0,5"', "0,5"),
        ("True", True),
        ("off", False),
        ("", None),
        ("[1,0]", [1, 0]),
        ("[0.5,1, 2]", [0.5, 1, 2]),
    ],
)
def test_value_is_read_as_it_was_meant(written, meant):
    value = parse_yaml(f"key: {written}  # a remark", "my.yaml")["key"]
    assert value == meant and type(value) is type(meant)


@pytest.mark.parametrize(
    "written",
    ["0,001", "-1,5e-3", "1,000", "1.000,5", "{rate: 0,001}", "[0,5, 1,5]", "[{rate: 1,5e-3}]", "[1,000]"],
)
def test_decimal_comma_is_named_by_line(written):
    message = refusal(f"model:\r\n  game: LQ2\r\n  key: {written}\r\n")
    assert "line 3" in message and "decimal point" in message


@pytest.mark.parametrize(
    "text",
    [
        "model:\n  width: 8\n  depth: 2\n  width: 9\n",
        "seed: 1\nmodel: {width: 8}\n\nmodel: {depth: 2}\n",
        "model:\n  width: 8\n  depth: 2\n  'width': 8\n",
        "model:\n  width: 8\n\nmodel.width: 9\n",
    ],
)
def test_key_given_twice_names_both_lines(text):
    assert "line 4" in (message := refusal(text)) and "twice, first on line 2" in message


def test_same_key_in_different_places_is_fine():
    text = "a: {x: 1}\nb: {x: 2}\nc:\n- x: 3\n- x: 4\n"
    assert parse_yaml(text, "my.yaml") == yaml.safe_load(text)


def test_aliases_and_merges_are_expanded():
    text = "a: &a {x: [1], y: 2}\nb: *a\nc: {y: 3, <<: *a}\nd: {<<: [{y: 4}, *a]}\n"
    assert parse_yaml(text, "my.yaml") == yaml.safe_load(text)


def test_keys_are_text():
    assert parse_yaml("{1: a, on: b, null: c}", "my.yaml") == {"1": "a", "on": "b", "null": "c"}


@pytest.mark.parametrize(
    ("text", "line", "word"),
    [
        ("model:\n\tgame: LQ2\n", 2, "tab"),
        ("model:\n  game: LQ2\n width: 3\n", 3, "indentation"),
        ("a: 1\nb: [1, 2\nc: 3\n", 3, "from line 2"),
        ("a: 1\nb: 'open\n", 3, "from line 2"),
        ("a: 1\n---\na: 2\n", 2, "single document"),
        ("a: 1\nb: *nowhere\n", 2, "undefined alias"),
        ("a: &loop [*loop]\n", 1, "aliases expanded"),
        ("a: 1\n[b]: 2\n", 2, "expected a scalar"),
        ("a: 1\nb: {<<: 3}\n", 2, "merging"),
    ],
)
def test_malformed_config_is_named_by_line(text, line, word):
    message = refusal(text)
    assert message.startswith(f"my.yaml, line {line}:") and word in message


def test_empty_config_has_no_settings(tmp_path):
    for text in ("", "---\n# nothing\n"):
        (tmp_path / "my.yaml").write_text(text)
        assert read_config(tmp_path / "my.yaml") == {}


@pytest.mark.parametrize(
    "value", ["!!int many", "!!bool 3", "!!float", "!!timestamp now", "9" * 5000], ids=len
)
def test_value_that_is_not_of_its_type_gets_one_line(value):
    assert "cannot be read" in refusal(f"a: {value}")


def test_tag_runs_no_code(tmp_path):
    made = tmp_path / "made"
    assert re.search("line 1: .*the tag", refusal(f"a: !!python/object/apply:os.mkdir ['{made}']"))
    assert not made.exists()


def test_missing_file_folder_and_binary_file_are_named(tmp_path):
    (tmp_path / "last.ckpt").write_bytes(b"PK\x03\x04\x81\x8d" * 9)
    (tmp_path / "cut.yaml").write_bytes(TEXT.encode("utf-16")[:-1])
    (tmp_path / "list.yaml").write_text("- a\n- b\n")
    cases = dict.fromkeys(("none.yaml", "", "cut.yaml/x"), "cannot be read") | {"list.yaml": "not a mapping"}
    for name, words in (cases | dict.fromkeys(("last.ckpt", "cut.yaml"), "not text")).items():
        with pytest.raises(InputError, match=words) as caught:
            read_config(tmp_path / name)
        assert str(tmp_path / name) in str(caught.value)


def test_limit_on_bytes_is_exact(tmp_path):
    path = tmp_path / "my.yaml"
    path.write_bytes(b"a: 1\n#".ljust(MAX_BYTES, b"x"))
    assert read_config(path) == {"a": 1}
    path.write_bytes(b"a: 1\n#".ljust(MAX_BYTES + 1, b"x"))
    with pytest.raises(InputError, match=f"{MAX_BYTES:,} bytes"):
        read_config(path)


def test_limits_on_nesting_and_values_are_exact():
    def nested(levels):
        return "a: " + "[" * (levels - 1) + "]" * (levels - 1)

    def flat(values):  # The mapping, its key and the list are three of them.
        return "a: [" + "x, " * (values - 3) + "]"

    assert parse_yaml(nested(MAX_DEPTH), "my.yaml") and parse_yaml(flat(MAX_VALUES), "my.yaml")
    assert f"{MAX_DEPTH} levels" in refusal(nested(MAX_DEPTH + 1))
    assert f"{MAX_DEPTH} levels" in refusal(nested(400_000))
    assert f"{MAX_DEPTH} levels" in refusal("a." * MAX_DEPTH + "a: 1")
    assert f"{MAX_VALUES:,} values" in refusal(flat(MAX_VALUES + 1))


def test_limits_count_aliases_expanded():
    def chain(first, copies, links):
        rows = [f"k{i}: &k{i} [{', '.join([f'*k{i - 1}'] * copies)}]" for i in range(1, links)]
        return "\n".join([f"k0: &k0 {first}", *rows])

    merges = (f"k{i + 1}: &k{i + 1} {{<<: [{f'*k{i}, ' * 10}]}}" for i in range(9))
    for bomb in (chain("x", 10, 15), chain("x", 1, MAX_DEPTH + 1), chain("x" * 100_000, 10, 3)):
        assert "over the limit" in refusal(bomb)
    assert "over the limit" in refusal("\n".join(["k0: &k0 {a: 1}", *merges]))
    assert parse_yaml(chain("x", 1, MAX_DEPTH), "my.yaml")


names = st.text("abcxyz_é", min_size=1, max_size=6)
leaves = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | names
configs = st.dictionaries(
    names,
    st.recursive(leaves, lambda inner: st.lists(inner) | st.dictionaries(names, inner), max_leaves=8),
    max_size=4,
)


@given(configs, st.booleans(), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_written_settings_are_read_back(tmp_path_factory, config, flow, encoding):
    path = tmp_path_factory.getbasetemp() / "written.yaml"
    text = yaml.safe_dump(config, default_flow_style=flow, allow_unicode=True)
    path.write_text(text, encoding, newline="\r\n")
    assert json.dumps(read_config(path), sort_keys=True) == json.dumps(config, sort_keys=True)


@given(st.floats(allow_nan=False, allow_infinity=False), st.integers())
def test_numbers_are_read_as_python_reads_them(real, whole):
    assert parse_yaml(f"a: {real!r}\nb: {whole:_}", "my.yaml") == {"a": real, "b": whole}


pieces = [*"a1,.:-?[]{}#|>'\"%\\\t\n ", ": ", "- ", "\n  ", "&a ", "*a", "<<: ", "!!int ", "! ", "---\n", "é"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(pieces), max_size=14).map("".join).map(str.encode) | st.binary())
def test_any_file_gives_settings_or_one_line(tmp_path_factory, raw):
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_bytes(raw)
    with contextlib.suppress(InputError):
        assert isinstance(read_config(path), dict)
        return
    with pytest.raises(InputError, match=r"\A[^\n]*any\.yaml[^\n]*\Z"):
        read_config(path)
