"""Solvers by name."""

from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst.solvers.auto import Auto
from mpoqst.solvers.base import Solver
from mpoqst.solvers.dense.classics import FrankWolfe, QSoftBayes, RrhoR
from mpoqst.solvers.dense.inversion import LinearInversion
from mpoqst.solvers.dense.mifgd import MiFGD
from mpoqst.solvers.dense.mirror_descent import MirrorDescent
from mpoqst.solvers.dense.mle import DenseMLE
from mpoqst.solvers.likelihood import Likelihood
from mpoqst.solvers.orgd import ORGD
from mpoqst.solvers.pgd import PGD, PSGD
from mpoqst.solvers.rgd import RGD
from mpoqst.solvers.rsgd import RSGD

_TRAINS = (Likelihood, ORGD, RSGD, RGD, PGD, PSGD)
_DENSE = (DenseMLE, MiFGD, MirrorDescent, LinearInversion, RrhoR, FrankWolfe, QSoftBayes)
SOLVERS: dict[str, type[Solver]] = {kind.__name__.lower(): kind for kind in (Auto, *_TRAINS, *_DENSE)}


def solver_for(method: str | Solver) -> Solver:
    """A solver itself, or the one of this name with its default settings."""
    if isinstance(method, Solver):
        return method
    if isinstance(method, type) and issubclass(method, Solver):
        raise InputError(f"method must be a solver object, not its class: write {method.__name__}()")
    name = method.lower().replace("_", "").replace("-", "") if isinstance(method, str) else method
    return SOLVERS[checks.choice("method", name, SOLVERS)]()
