"""Sphinx's settings, for `make docs`."""

import inspect
from typing import Any

from sphinx.util.inspect import stringify_signature

import pymc_asi

project = "pymc-asi"
author = copyright = "The pymc-asi developers"
release = pymc_asi.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_static_path = html_css_files = ["manual.css"]

smartquotes = False  # Quoted words are mostly values of arguments.
myst_heading_anchors = 2
default_role = "code"  # Docstrings quote names as Markdown does.
autodoc_typehints = "none"  # Most would be "Any", for a table of any kind.
add_module_names = False
napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True
GROUPS_OF_ARGUMENTS = [
    "The response",
    "The predictors",
    "Priors",
    "Random effects",
    "The run",
    "The sampler",
]
napoleon_custom_sections = [(title, "params_style") for title in GROUPS_OF_ARGUMENTS]


def signature_of_init(app: Any, kind: str, name: str, target: Any, *_: Any) -> Any:
    """A step's `__new__` takes anything, and autodoc would show that."""
    if kind != "class":
        return None
    signature = inspect.signature(target.__init__.__get__(target))
    return stringify_signature(signature, show_annotation=False), None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", signature_of_init)
