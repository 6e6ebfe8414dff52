"""The scikit-learn classes, and the functions that take or give them."""

import sys
from importlib import import_module

# Pickles from version 0.1 name the modules that these classes were in.
for _name in ("covariates", "model", "summary"):
    sys.modules[f"{__name__}.{_name}"] = import_module(f"dtsright.models.{_name}")
