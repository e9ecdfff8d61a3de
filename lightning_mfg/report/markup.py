"""HTML in which every string is text unless it was made here, and the page's frame."""

from collections.abc import Iterable
from html import escape

_CSS = """
:root { color-scheme: light; --ink: #1f2937; --muted: #5b6472; --line: #e3e6eb }
.open { --tone: #5b6472; --wash: #e9ecf0 }
.pass { --tone: #047857; --wash: #e7f6ef }
.fail { --tone: #b91c1c; --wash: #fdeeee }
* { box-sizing: border-box }
body { margin: 0; background: #f6f7f9; color: var(--ink); font: 16px/1.5 system-ui, sans-serif;
  overflow-wrap: anywhere }
main { max-width: 1120px; margin: 0 auto; padding: clamp(14px, 3vw, 36px) }
h1 { margin: 0; font-size: clamp(1.5rem, 4vw, 2.1rem); line-height: 1.2 }
h2 { margin: 2.2rem 0 .8rem; font-size: 1.25rem }
p { margin: .3rem 0 }
small, .muted { color: var(--muted) }
.card, figure, .tile { background: #fff; border: 1px solid var(--line); border-radius: 12px }
.card { padding: .6rem 1rem; margin-bottom: 1rem }
.verdict { margin: 1.1rem 0; padding: 1rem clamp(.8rem, 2vw, 1.3rem); border-radius: 12px;
  background: var(--wash); border-left: 6px solid var(--tone) }
.verdict h2 { margin: 0; color: var(--tone); font-size: 1.6rem }
.verdict ul { list-style: none; margin: .8rem 0 0; padding: 0; display: grid; gap: .5rem }
.verdict li { background: #fff; border-radius: 8px; padding: .55rem .8rem; display: flex; flex-wrap: wrap;
  gap: 0 1rem; justify-content: space-between }
.verdict li > p { flex-basis: 100% }
.verdict li b { color: var(--tone) }
code { font: .88em ui-monospace, monospace; background: #eef0f3; border-radius: 4px; padding: 0 .25em;
  display: inline-block }
.tiles { display: grid; gap: .7rem; grid-template-columns: repeat(auto-fit, minmax(118px, 1fr)) }
.tile { padding: .6rem .7rem }
.tile > * { display: block }
.tile b { font-size: 1.15rem }
.figures { display: grid; gap: 1rem; grid-template-columns: repeat(auto-fill, minmax(min(100%, 400px), 1fr)) }
.figures { grid-auto-flow: dense }
.wide { grid-column: 1 / -1 }
.opening { margin-top: 1rem }
figure { margin: 0; padding: .6rem }
img { display: block; width: 100%; height: auto }
figcaption { padding: .4rem .5rem .2rem; font-size: .9rem; color: var(--muted) }
figcaption b { color: var(--ink) }
.scroll { overflow-x: auto }
table { width: 100%; border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums }
th, td { padding: .35rem .9rem .35rem 0; text-align: left; vertical-align: top }
tr + tr { border-top: 1px solid var(--line) }
.scroll td, .scroll th { white-space: nowrap }
.pairs { table-layout: fixed }
pre { margin: .5rem 0; white-space: pre-wrap; font: .85rem/1.5 ui-monospace, monospace }
summary { cursor: pointer; font-weight: 600; padding: .3rem 0 }
"""
# Should any markup ever slip through, it can neither run nor fetch.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Markup, as opposed to text."""


def tag(name: str, /, *children: str, **attributes: object) -> Html:
    """An element. Children that are not `Html` are escaped; `class_` stands for `class`."""
    opening = name + "".join(
        f' {key.rstrip("_")}="{escape(str(value))}"' for key, value in attributes.items()
    )
    inside = "".join(child if isinstance(child, Html) else escape(child) for child in children)
    return Html(f"<{opening}>" if name in ("img", "meta", "link") else f"<{opening}>{inside}</{name}>")


def table(rows: Iterable[Iterable[str]], head: Iterable[str] = (), **attributes: object) -> Html:
    lines = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    titles = [tag("th", cell) for cell in head]
    return tag("table", tag("tr", *titles) if titles else "", *lines, **attributes)


def document(title: str, *body: str) -> bytes:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("title", title),
        tag("link", rel="icon", href="data:,"),
        tag("style", Html(_CSS)),
    )
    page = tag("html", head, tag("body", tag("main", *body)), lang="en")
    return f"<!DOCTYPE html>\n{page}\n".encode(errors="replace")
