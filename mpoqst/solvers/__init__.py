"""The solvers. Each is a frozen set of settings with working defaults; pass one to `reconstruct`."""

import importlib
from typing import Any

from mpoqst.solvers.completion.live import LiveFit
from mpoqst.solvers.completion.orgd import ORGD
from mpoqst.solvers.completion.rgd import RGD
from mpoqst.solvers.completion.rsgd import RSGD
from mpoqst.solvers.completion.spectral import Spectral
from mpoqst.solvers.dense.classics import FrankWolfe, QSoftBayes, RrhoR
from mpoqst.solvers.dense.inversion import LinearInversion
from mpoqst.solvers.dense.mifgd import MiFGD
from mpoqst.solvers.dense.mirror_descent import MirrorDescent
from mpoqst.solvers.dense.mle import DenseMLE
from mpoqst.solvers.likelihood.solver import Likelihood
from mpoqst.solvers.process.solvers import ProcessLikelihood, ProcessMLE
from mpoqst.solvers.projected.pgd import PGD, PSGD
from mpoqst.solvers.runtime.base import Solver
from mpoqst.solvers.runtime.driver import Progress

__all__ = [
    "ORGD",
    "PGD",
    "PSGD",
    "RGD",
    "RSGD",
    "Auto",
    "DenseMLE",
    "FrankWolfe",
    "Likelihood",
    "LinearInversion",
    "LiveFit",
    "MiFGD",
    "MirrorDescent",
    "ProcessLikelihood",
    "ProcessMLE",
    "Progress",
    "QSoftBayes",
    "RrhoR",
    "Solver",
    "Spectral",
]


def __getattr__(name: str) -> Any:
    # `Auto` is built on these solvers, so it lives in `inference`; users find it here among the others.
    if name != "Auto":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("mpoqst.inference.auto").Auto
