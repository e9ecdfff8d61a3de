"""Turns the LaTeX of each page into MathML, which a browser sets with no script and no network.

Arithmatex has marked the formulas, those of docstrings too. One that cannot be converted is a warning, and so
fails a strict build.
"""

import html
import logging
import re
import unicodedata
from xml.etree.ElementTree import Element, tostring

from latex2mathml.converter import convert_to_element

log = logging.getLogger("mkdocs.hooks.formulas")

MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
VERBATIM = re.compile(r"<(code|pre|math)\b.*?</\1>", re.DOTALL)
ENVIRONMENTS = {"align*", "array", "cases", "matrix", "pmatrix", "bmatrix", "split"}
SCRIPTS = {"msub": 2, "msup": 2, "msubsup": 3, "munder": 2, "mover": 2, "munderover": 3, "mfrac": 2}
FUNCTION, UPRIGHT = re.compile(r"[A-Za-z]{2,}"), re.compile(r"[∂∇∞⊤/.…Α-Ω]")
OPENING, CLOSING, BARS = set("([{⟨"), set(")]}⟩"), set("|‖")
ACCENTS, LIMITS = set("^~¯˙¨"), {"min", "max", "inf", "sup", "lim"}
OPERATORS = {"~": "∼", "*": "∗"} | {x: x for x in {*OPENING, *CLOSING, *BARS, *":;−±×"}}
ALPHABETS = {"bold": "BOLD", "bold-italic": "BOLD ITALIC", "sans-serif": "SANS-SERIF"}
THIN = "0.167em"


def on_page_content(content, page, **_):
    def converted(match):
        tag, latex = match[1], html.unescape(match[2]).strip()
        try:
            return f'<{tag} class="arithmatex">{mathml(latex, block=tag == "div")}</{tag}>'
        except Exception as error:  # The converter's errors have no common base.
            log.warning("%s: cannot convert the formula %s (%r)", page.file.src_uri, latex, error)
            return match[0]

    content = MARKED.sub(converted, content)
    if stray := re.search(r".{0,40}\$.{0,40}", VERBATIM.sub("", content)):
        log.warning(
            "%s: a $ opens no formula in %r. Put blank lines around $$...$$, no space just inside $...$, "
            "and write a dollar sign as &#36;.",
            page.file.src_uri,
            stray[0],
        )
    return content


def mathml(latex: str, block: bool = False) -> str:
    """The converter passes on what it does not know as if it were text, so that is looked for here."""
    latex = re.sub(r"\\arg(?![a-z])", r"\\operatorname{arg}", latex.replace("{aligned}", "{align*}"))
    if unknown := set(re.findall(r"\\begin\{(.*?)\}", latex)) - ENVIRONMENTS:
        raise ValueError(f"unknown environment {unknown.pop()}")
    plain = re.sub(r"\\.", "", latex)
    if plain.count("{") != plain.count("}"):
        raise ValueError("unbalanced braces")
    root = convert_to_element(latex, display="block" if block else "inline")
    for node in root.iter():
        if node.text == "&" or "\\" in (node.text or ""):
            raise ValueError(f"unknown or misplaced {node.text}")
        if len(node) != SCRIPTS.get(node.tag, len(node)):
            raise ValueError("a script or a fraction lacks an argument")
        node.text = node.text and html.unescape(node.text)
    for node in root.iter():
        _restyle(node)
    for node in root.iter():
        _respace(node)
    root.set("alttext", " ".join(latex.split()))
    return tostring(root, encoding="unicode")


def _restyle(node: Element) -> None:
    """Browsers know fewer attributes than the converter writes, and stretch more than TeX does."""
    if node.tag == "mi" and node.text in OPERATORS:
        node.tag, node.text = "mo", OPERATORS[node.text]
    if node.tag == "mo" and node.text == "*":
        node.text = OPERATORS["*"]
    if node.tag == "msub" and node[0].text in LIMITS:
        node.tag = "munder"
        node[0].set("movablelimits", "true")
    if node.tag in ("mi", "mo") and UPRIGHT.fullmatch(node.text or ""):
        node.tag, node.attrib = "mi", {} if node.text == "∂" else {"mathvariant": "normal"}
    if node.tag == "mo" and node.text in OPENING | CLOSING | BARS:
        node.attrib |= {"stretchy": node.get("stretchy", "false"), "lspace": "0", "rspace": "0"}
    if node.tag == "mover" and node[1].text in ACCENTS:
        node.set("accent", "true")
        node[1].set("stretchy", "false")
    if node.text in ("′", "′′"):  # The font's usual prime is raised already.
        node.set("style", "font-feature-settings: 'ssty'")
    if alphabet := ALPHABETS.get(node.get("mathvariant")):
        node.text = "".join(_styled(letter, alphabet) for letter in node.text or "")


def _respace(row: Element) -> None:
    """As in TeX: thin spaces around a function's name, none after a sign, and none within a script."""
    if row.tag in SCRIPTS and row.tag != "mfrac":
        for operator in (x for script in row[1:] for x in script.iter("mo")):
            operator.attrib |= {"lspace": "0", "rspace": "0"}
    children = list(row) if row.tag in ("mrow", "mtd", "mstyle") else []
    for before, node, after in zip([None, *children], children, [*children[1:], None], strict=False):
        base = node[0] if node.tag in SCRIPTS and node.tag != "mfrac" else node
        follows_operator = before is None or (before.tag == "mo" and before.text not in CLOSING | BARS)
        if base.tag in ("mi", "mo") and FUNCTION.fullmatch(base.text or ""):
            base.tag = "mo"
            base.set("lspace", "0" if follows_operator else THIN)
            base.set(
                "rspace", "0" if after is None or (after.tag == "mo" and after.text not in BARS) else THIN
            )
        elif node.tag == "mo" and node.text in ("−", "+", "±") and follows_operator:
            node.attrib |= {"lspace": "0", "rspace": "0"}


def _styled(letter: str, alphabet: str) -> str:
    name = re.sub("LATIN |GREEK |LETTER ", "", unicodedata.name(letter))
    return unicodedata.lookup(f"MATHEMATICAL {alphabet} {name}")
