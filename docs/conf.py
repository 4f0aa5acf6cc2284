"""Sphinx's settings for the manual."""

import re

from surrogate_uq import __version__

project, release = "surrogate-uq", __version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["notebook"]
myst_heading_anchors = 3
autodoc_default_options = {"exclude-members": "set_fit_request, set_predict_request, set_score_request"}
autodoc_typehints = "none"
numpydoc_show_class_members = numpydoc_class_members_toctree = False
html_theme_options = {"page_width": "1100px", "description": "Uncertainty studies on costly simulators"}


def _adapted(app, name, source):
    """A code block's title is a file's name, which Sphinx shows as a caption. The notebook is a download."""
    source[0] = re.sub(r'^```(\w+) title="(.+)"$', r"```{code-block} \1\n:caption: \2", source[0], flags=re.MULTILINE)
    source[0] = re.sub(r"\[([^]]+)\]\((notebook/[^)]+)\)", r"{download}`\1 <\2>`", source[0])


def setup(app):
    app.connect("source-read", _adapted)
