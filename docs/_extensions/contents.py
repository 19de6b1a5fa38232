"""Build the sidebar from the links of index.md, so that the page is plain Markdown."""

import re
from pathlib import Path

SECTION = re.compile(r"^## (.*)\n((?:(?!## ).*\n)*)", re.M)
ENTRY = re.compile(r"^- \[([^\]]*)\]\(([\w-]+)\.md\)", re.M)
GENERATED = {"Reference": ["api/index", "gallery/index"]}


def toctree(entries, caption=""):
    """Return the MyST for a hidden table of contents."""
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return "\n```{toctree}\n" + options + "\n" + "\n".join(entries) + "\n```\n"


def add_sidebar(app, name, source):
    if name != "index":
        return
    sections = {title: ENTRY.findall(body) for title, body in SECTION.findall(source[0])}
    listed = {page for entries in sections.values() for _, page in entries}
    pages = {path.stem for path in Path(app.srcdir).glob("*.md")}
    trees = {title: [f"{text} <{page}>" for text, page in own] for title, own in sections.items()}
    trees["More"] = sorted(pages - listed - {"index"})
    for title, entries in trees.items():
        if entries := GENERATED.get(title, []) + entries:
            source[0] += toctree(entries, title)
    for text, page in ("API reference", "api"), ("gallery", "gallery"):
        source[0] = source[0].replace(f"**{text}**", f"[{text}]({page}/index.md)")


def setup(app):
    app.connect("source-read", add_sidebar)
    return {"parallel_read_safe": True}
