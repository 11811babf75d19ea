"""The site: the Markdown pages as they are, a reference from the docstrings, and a gallery."""

import re
from pathlib import Path

import tensorly_pf2admm as pf
from tensorly_pf2admm import chromatography

HERE = Path(__file__).parent
PUBLIC = {name: module for module in (pf, chromatography) for name in module.__all__}

project = "tensorly-pf2admm"
release = pf.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["examples", "upstream"]
html_theme = "furo"
html_title = project
html_show_copyright = False
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "download_all_examples": False,
    "write_computation_times": False,
}


def write_reference(app):
    """A page for each public name. A constraint's methods are shown once, on its base class."""
    (folder := HERE / "reference").mkdir(exist_ok=True)
    for name, module in PUBLIC.items():
        is_class = isinstance(public := getattr(module, name), type)
        lines = [name, "=" * len(name), "", f".. currentmodule:: {module.__name__}", ""]
        lines.append(f".. auto{'class' if is_class else 'function'}:: {name}")
        lines += ["   :members:"] * is_class + ["   :inherited-members:"] * (
            public is pf.Parafac2AOADMM
        )
        (folder / f"{name}.rst").write_text("\n".join(lines) + "\n", encoding="utf-8")


def adapt_page(app, name, source):
    """The pages' links are written for the repository, and are turned into the site's here."""
    text = source[0]
    if name == "index":
        app.env.note_dependency(HERE.parent / "README.md")
        readme = (HERE.parent / "README.md").read_text(encoding="utf-8")
        text = readme.replace("](docs/", "](").replace("](LICENSE)", "](../LICENSE)") + text
    if name == "api":
        for own, module in PUBLIC.items():
            text = text.replace(f"`{own}`", f"{{py:obj}}`~{module.__name__}.{own}`")
        text += "\n```{toctree}\n:glob:\n:hidden:\n\nreference/*\n```\n"
    text = re.sub(r"\]\(examples/(\w+)\.py\)", r"](gallery/\1.rst)", text)
    source[0] = text.replace("](../README.md", "](index.md")


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("source-read", adapt_page)
