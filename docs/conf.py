"""The manual's site: sphinx-build -W docs build/site"""

import ebm_torch

project, release = "ebm_torch", ebm_torch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors, smartquotes = 3, False

templates_path = ["_templates"]
default_role = "literal"  # docstrings mark code as Markdown does
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_inherit_docstrings = False  # torch's own would fill the pages of every module
napoleon_use_ivar = True

# The members of classes that are public, where "" means all. The others serve the library itself.
autosummary_context = {
    "shown": {
        "Problem": "names, random_names, dim, decisions, at, has_data, to_physical, to_standard",
        "Command": "with_names, filled",
        "Result": "",
        "Design": "",
        "Emulator": "prepare, predict, fit",
        "BiasPotential": "prepare, loss",
        "RareEventModule": "result",
    }
}
