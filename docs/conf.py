"""Builds the site from the README, this folder, the tutorials and the docstrings: ``make site``."""

import re
import shutil
from pathlib import Path

from torchassess import __version__

ROOT = Path(__file__).resolve().parents[1]

project, release = "torchassess", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/**.md", "tutorials/*.md"]
html_theme, html_title = "furo", project
html_show_copyright = False
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
# Fields are in each class's signature and text.
napoleon_use_ivar = True
# Types stay text: two classes are called Index, and two Parameter.
napoleon_use_param = napoleon_use_rtype = False


def _linked(page):
    """The pages that a page links to, in its order."""
    targets = re.findall(r"\]\(([\w./-]+)\.md[)#]", (ROOT / page).read_text(encoding="utf-8"))
    paths = ((ROOT / page).parent / target for target in targets)
    return list(dict.fromkeys(path.resolve().relative_to(ROOT).as_posix() for path in paths))


def _add_contents(app, name, source):
    """The README's links are the table of contents, so a page that it omits fails the build."""
    if name != root_doc:
        return
    pages = dict.fromkeys(["tutorials/README", *_linked("tutorials/README.md")])
    pages |= dict.fromkeys(_linked("README.md"))
    sections = {
        "Tutorials": "tutorials/",
        "Manual": r"docs/[^/]+$",
        "Validation": "docs/validation/",
        "Benchmarks": "docs/benchmarks/",
        "The project": "C",
    }
    for caption, pattern in sections.items():
        own = "\n".join(page for page in pages if re.match(pattern, page))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{own}\n```\n"


def _leave_out(app, what, name, member, skip, options):
    """Of a stock's parts only the fields are public, and pydantic's own members never are."""
    owner = getattr(getattr(member, "fget", member), "__module__", None) or ""
    is_inner = what == "class" and owner.startswith(("torchassess.assessment", "pydantic"))
    return skip or is_inner or name.startswith(("model_", "set_score_", "set_fit_"))


def _add_front_page(app, error):
    if error is None:
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", _add_contents)
    app.connect("autodoc-skip-member", _leave_out)
    app.connect("build-finished", _add_front_page)
