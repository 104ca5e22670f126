"""What users hold and call: the prior, the posterior, the evidence and completion."""

import importlib

# A prior needs the wrappers in `gp.patches`, also when it arrives by a pickle and not by `sp.`.
importlib.import_module("..gp", __name__)
