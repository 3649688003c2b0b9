"""Photon experiments from dense matrices, with no code of the product."""

import itertools

import numpy as np
import oracle

KETS = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, 1j), "L": (1, -1j)}
OPPOSITE = dict(zip("HVDARL", "VHADLR"))


def products(letters, n):
    return ["".join(each) for each in itertools.product(letters, repeat=n)]


def ket(letter):
    return np.array(KETS[letter], complex) / np.linalg.norm(KETS[letter])


def chances(rho, projectors):
    effects = (oracle.kron([np.outer(ket(letter), ket(letter).conj()) for letter in each]) for each in projectors)
    return np.array([max(np.trace(effect @ rho).real, 0) for effect in effects])


def outcomes(setting):
    """The projectors behind two detectors for each photon."""
    return ["".join(each) for each in itertools.product(*((letter, OPPOSITE[letter]) for letter in setting))]


def counted(rho, projectors, rate, seed=0):
    return np.random.default_rng(seed).poisson(rate * chances(rho, projectors))
