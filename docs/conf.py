"""Sphinx's settings, for `make docs`."""

import qme_backends
import qme_xp

project = "qme-xp"
release = qme_xp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False

default_role = "py:obj"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False


def _is_undocumented_field(app, what, name, member, skip, options):
    """The fields of a result are described in its own docstring. Those of `DeviceInfo` each have one."""
    is_field = (getattr(member, "__doc__", None) or "").startswith("Alias for field")
    return True if is_field and name not in qme_backends.DeviceInfo._fields else None


def setup(app):
    app.connect("autodoc-skip-member", _is_undocumented_field)
