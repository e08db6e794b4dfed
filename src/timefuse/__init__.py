"""The multinomial fused lasso for cohorts: what predicts an outcome, and at which ages that changes.

Start with `analyse`. The public interface is the names in `__all__` and the functions of `timefuse.plots`.
Everything else may change.
"""

import lazy_loader as _lazy_loader

# The names are listed in __init__.pyi. Loaded on first use, they let the command catch an early Ctrl-C.
_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version("timefuse")
    if name == "plots":  # not in `__all__`, since `import *` would then load Matplotlib
        from importlib import import_module

        return import_module("timefuse.plots")
    return _load(name)
