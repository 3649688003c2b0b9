import numpy as np
import oracle
import pytest

from mpoqst._support.contraction import contract
from mpoqst.tt.cores import log_inner


@pytest.mark.parametrize(
    "formula",
    [
        "ab,asc,bsd->cd",
        "awb,aic,wijx,bjd->cxd",
        "kab,ac,lcd,db->kl",
        "nkij,sjl,nkml->nsim",
        "xi,aij,xj->ax",
        "m,ma,ms,mb->bsa",
        "a,b,ab->",
        "a,b,c->cab",
    ],
)
@pytest.mark.parametrize("seed", range(4))
def test_a_formula_means_what_it_does_to_einsum_whatever_order_the_sizes_favour(formula, seed):
    rng = np.random.default_rng(seed)
    sizes = {index: rng.integers(1, 6) for index in formula}
    tensors = [oracle.gaussian(rng, *map(sizes.get, term)) for term in formula.split("->")[0].split(",")]
    np.testing.assert_allclose(contract(formula, *tensors), np.einsum(formula, *tensors), atol=1e-11, strict=True)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_an_inner_product_of_extreme_cores_stays_finite(size):
    cores = [np.full((1, 2, 1), size)] * 3
    assert log_inner(cores, cores) == pytest.approx((1, 3 * (np.log(2) + 2 * np.log(size))))
