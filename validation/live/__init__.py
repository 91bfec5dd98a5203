"""Checks against R packages that Debian ships. They need R, and have no recorded form.

Every module here is a check, which ``python -m validation`` and the test suite both find by
themselves. It defines `PACKAGES`, the R packages that it needs, and `check()`, which yields a
`validation.report.Difference` for each comparison. `pystem.compat._r_session.call` runs R.
"""

import importlib
import pkgutil


def checks():
    """The check modules, by name."""
    names = sorted(module.name for module in pkgutil.iter_modules(__path__))
    return {name: importlib.import_module(f"{__name__}.{name}") for name in names}
