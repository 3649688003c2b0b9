"""Offline Riemannian gradient descent."""

from dataclasses import KW_ONLY, dataclass

from mpoqst.solvers.completion.least_squares import Samples, conjugate_gradients
from mpoqst.solvers.completion.stored import Descent, TrainCompletion
from mpoqst.solvers.runtime.base import Run
from mpoqst.tt import TangentSpace


@dataclass(frozen=True)
class RGD(TrainCompletion):
    """Riemannian descent on all stored values at once, with line search and conjugate directions."""

    _: KW_ONLY
    conjugate: bool = True
    """False gives steepest descent, the comparison method of Cai et al."""
    max_iterations: int = 500
    """The limit at each rank."""

    @property
    def _limit(self) -> int:
        return self.max_iterations

    def _descend(self, samples: Samples, frame: TangentSpace, run: Run) -> Descent:
        return conjugate_gradients(samples.capped(frame), frame, self.conjugate)
