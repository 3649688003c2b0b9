"""Tensor completion from expectation values (Cai et al.): oRGD, RSGD, RGD and their starts."""
