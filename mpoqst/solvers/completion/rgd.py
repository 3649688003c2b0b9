"""Offline Riemannian gradient descent."""

from dataclasses import KW_ONLY, dataclass

from mpoqst.solvers.completion.least_squares import Descent, Samples, conjugate_gradients
from mpoqst.solvers.completion.stored import TrainCompletion
from mpoqst.solvers.runtime.base import Run, added
from mpoqst.tt import TangentSpace


@dataclass(frozen=True)
class RGD(TrainCompletion):
    """Riemannian descent on all stored values at once, with line search and conjugate directions."""

    _: KW_ONLY
    conjugate: bool = True
    """False gives steepest descent."""
    max_iterations: int = 500
    """The limit at each rank."""
    reweight: bool = added(True)
    """Give strings of large leverage less weight. False is plain least squares, which at a given rank holds no values
    out. With conjugate=False too, it is the RGD that Cai et al. compare with."""

    @property
    def _is_automatic(self) -> bool:
        return self.reweight or self.rank is None

    def _descend(self, samples: Samples, point: TangentSpace, run: Run) -> Descent:
        weighted = samples.capped(point) if self.reweight else samples
        return conjugate_gradients(weighted, point, self.max_iterations, self.conjugate)
