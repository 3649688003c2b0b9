"""Quantum state tomography with tensor networks: measurements in, a quimb MPO out.

Names load on first use, so that importing the package costs nothing. `__init__.pyi` lists them.
"""

import lazy_loader as _lazy_loader

from mpoqst._support import interrupts as _interrupts
from mpoqst._support.version import __version__ as __version__

_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with _interrupts.held():
        return _load(name)
