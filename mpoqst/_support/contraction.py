"""Contractions of several tensors, written as their formula."""

import functools
import math
from typing import Any

from mpoqst._support.arrays import Array


def contract(formula: str, *tensors: Array) -> Array:
    """`np.einsum` for a formula such as "ab,asc,bsd->cd", in the order of pairs that opt_einsum finds cheapest.

    Each pair is one batched matrix product, because opt_einsum's own evaluation leaves BLAS when an index is shared
    but not summed. A summed index must stand on at least two tensors, and no index twice on one.
    """
    steps, axes = _expression(formula, *[tensor.shape for tensor in tensors])
    operands = list(tensors)
    for i, left_axes, left_shape, j, right_axes, right_shape, shape in steps:
        left, right = operands[i].transpose(left_axes), operands[j].transpose(right_axes)
        del operands[max(i, j)], operands[min(i, j)]
        operands.append((left.reshape(left_shape) @ right.reshape(right_shape)).reshape(shape))
    return operands[0].transpose(axes)


@functools.lru_cache(maxsize=4096)
def _expression(formula: str, *shapes: tuple[int, ...]) -> tuple[list[Any], list[int]]:
    """For each product, the place, axis order and matrix shape of both factors, and its shape; then the last axes."""
    import opt_einsum

    *terms, output = formula.replace("->", ",").split(",")
    sizes = {index: size for term, shape in zip(terms, shapes) for index, size in zip(term, shape)}

    def as_matrices(place: int, *groups: str) -> tuple[int, list[int], list[int]]:
        axes = [terms[place].index(index) for index in "".join(groups)]
        return place, axes, [math.prod(sizes[index] for index in group) for group in groups]

    steps = []
    for pair in opt_einsum.contract_path(formula, *shapes, shapes=True, optimize="optimal")[0]:
        # The factor whose indices come first in the result goes on the left, which spares a transposition.
        i, j = sorted(pair, key=lambda place: [index not in terms[place] for index in output])
        others = [term for place, term in enumerate(terms) if place not in pair]
        batch = "".join(index for index in terms[i] if index in terms[j] and index in "".join([*others, output]))
        summed = "".join(index for index in terms[i] if index in terms[j] and index not in batch)
        rows, columns = ("".join(index for index in terms[k] if index not in batch + summed) for k in (i, j))
        shape = [sizes[index] for index in batch + rows + columns]
        steps.append((*as_matrices(i, batch, rows, summed), *as_matrices(j, batch, summed, columns), shape))
        terms = [*others, batch + rows + columns]
    return steps, [terms[0].index(index) for index in output]
