"""The solvers. Each is a frozen set of settings with working defaults; pass one to `reconstruct`."""

from mpoqst.solvers.auto import Auto
from mpoqst.solvers.base import Solver
from mpoqst.solvers.dense.classics import FrankWolfe, QSoftBayes, RrhoR
from mpoqst.solvers.dense.inversion import LinearInversion
from mpoqst.solvers.dense.mifgd import MiFGD
from mpoqst.solvers.dense.mirror_descent import MirrorDescent
from mpoqst.solvers.dense.mle import DenseMLE
from mpoqst.solvers.driver import Progress
from mpoqst.solvers.likelihood import Likelihood
from mpoqst.solvers.orgd import ORGD, LiveFit
from mpoqst.solvers.pgd import PGD, PSGD
from mpoqst.solvers.rgd import RGD
from mpoqst.solvers.rsgd import RSGD
from mpoqst.solvers.start.spectral import Spectral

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
    "Progress",
    "QSoftBayes",
    "RrhoR",
    "Solver",
    "Spectral",
]
