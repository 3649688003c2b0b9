"""Real tensor trains, with no physics in them.

A train stands for a tensor with one axis for each site::

    T[s0, s1, s2] =  1 --[core 0]-- r1 --[core 1]-- r2 --[core 2]-- 1
                            |               |               |
                            s0              s1              s2

Each core has the axes (left, mode, right). Bond k lies to the left of core k, so `ranks` has n + 1 entries
and begins and ends with 1. A core is left-orthogonal if its (left * mode, right) unfolding has orthonormal
columns, and right-orthogonal if its (left, mode * right) unfolding has orthonormal rows.
"""

from mpoqst.tt.coherence import condition_number, incoherence, spikiness
from mpoqst.tt.manifold import TangentSpace
from mpoqst.tt.train import TensorTrain
from mpoqst.tt.vectors import ProductVectors

Frame = TangentSpace  # its name in release 0.1.0

__all__ = ["Frame", "ProductVectors", "TangentSpace", "TensorTrain", "condition_number", "incoherence", "spikiness"]
