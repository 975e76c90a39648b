"""Sphinx settings. Build with `sphinx-build -W docs build/site`."""

import inspect

import smcjax

project, author, copyright = "smcjax", "The smcjax developers", "2026, the smcjax developers"
release = smcjax.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autosummary_generate = False
napoleon_use_ivar = True
napoleon_attr_annotations = False  # the docstrings give the shapes in words
napoleon_use_rtype = False

html_theme = "furo"
html_title = "smcjax"
html_static_path = ["_static"]
html_css_files = ["layout.css"]
html_show_sourcelink = False
toc_object_entries_show_parents = "hide"


def setup(app):
    def signature(app, what, name, thing, options, signature, returns):
        """Equinox's metaclass hides a class's arguments."""
        if what == "class" and hasattr(thing, "__dataclass_fields__"):
            return public_signature(thing), None
        return None

    app.connect("autodoc-process-signature", signature)


def public_signature(cls):
    def plain(parameter):
        simple = isinstance(parameter.default, bool | int | float | str | tuple | None)
        default = parameter.default if simple or parameter.default is parameter.empty else ...
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
    public = [plain(each) for each in parameters if not each.name.startswith("_")]
    return str(inspect.Signature(public)).replace("Ellipsis", "...")
