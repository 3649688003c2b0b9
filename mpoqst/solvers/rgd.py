"""Offline Riemannian gradient descent."""

from dataclasses import KW_ONLY, dataclass

from mpoqst.solvers.base import Run
from mpoqst.solvers.completion import Samples, conjugate_gradients
from mpoqst.solvers.stored import Descent, TrainCompletion
from mpoqst.tt import Frame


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

    def _descend(self, samples: Samples, frame: Frame, run: Run) -> Descent:
        return conjugate_gradients(samples.capped(frame), frame, self.conjugate)
