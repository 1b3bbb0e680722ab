"""Eigenvalues and limiting covariances without a Jordan form, which cannot be computed stably."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from randomizer.arrays import Floats

Complexes = NDArray[np.complex128]

CRITICAL_WIDTH = 1e-6
"""A real part this near 1/2 counts as 1/2."""


def eigenvalues(matrix: Floats) -> Complexes:
    """Eigenvalues by falling real part, with each repeated one put back together.

    Rounding scatters an eigenvalue with a Jordan block of size m by about ε^(1/m), but leaves
    the polynomial with those roots within about ε of (x − λ)^m, and their mean within ε of λ.
    """
    left = np.linalg.eigvals(matrix).astype(complex)
    merged: list[complex] = []
    while len(left):
        left = left[np.argsort(np.abs(left - left[0]))]
        size = 1
        for m in range(2, min(int(np.sum(np.abs(left - left[0]) < 0.1)), 40) + 1):
            if np.abs(np.poly(left[:m] - left[:m].mean())[1:]).max() < 1e-13:
                size = m
        merged += [left[:size].mean()] * size
        left = left[size:]
    values = np.array(merged, dtype=complex)
    values.imag[np.abs(values.imag) < 1e-12] = 0
    return values[np.lexsort((-values.imag, -values.real.round(12)))]


def normal_covariance(jacobian: Floats, noise: Floats) -> Floats:
    """The Σ that solves (A − I/2)ᵀ Σ + Σ (A − I/2) + Γ = 0, for τ < 1/2."""
    shifted = jacobian - np.eye(len(jacobian)) / 2
    covariance: Floats = np.asarray(linalg.solve_continuous_lyapunov(shifted.T, -noise))
    return (covariance + covariance.T) / 2


def critical_covariance(jacobian: Floats, noise: Floats) -> tuple[Floats, int]:
    """For τ = 1/2, the limit of Cov / (n log^(2ν−1) n), and that power 2ν − 1.

    It sums B*ΓB / ((ν−1)!² (2ν−1)) over the eigenvalues λ on the line, where B = (A − λ)^(ν−1) P
    and P is λ's spectral projector. For a fixed H the allocation's block is (4.13).
    """
    values = eigenvalues(jacobian)
    terms = []
    for value in set(values[np.abs(values.real - 0.5) <= CRITICAL_WIDTH].tolist()):
        gap = min(np.abs(values[values != value] - value), default=1.0)
        term, size = _projector(jacobian, value, gap / 2), 1
        nilpotent = jacobian - value * np.eye(len(jacobian))
        while size < np.count_nonzero(values == value):
            if np.abs(nilpotent @ term).max() < 1e-6 * np.abs(term).max():
                break
            term, size = nilpotent @ term, size + 1
        terms.append((size, term))
    nu = max(size for size, _ in terms)
    total = np.sum([term.conj().T @ noise @ term for size, term in terms if size == nu], axis=0)
    return total.real / (math.factorial(nu - 1) ** 2 * (2 * nu - 1)), 2 * nu - 1


def _projector(matrix: Floats, value: complex, radius: float) -> Complexes:
    """Onto the invariant subspace of the eigenvalues within `radius` of `value`."""
    form, basis, m = linalg.schur(  # type: ignore[call-overload]
        matrix.astype(complex), output="complex", sort=lambda z: abs(z - value) < radius
    )
    coupling = linalg.solve_sylvester(form[:m, :m], -form[m:, m:], form[:m, m:])
    projector: Complexes = basis[:, :m] @ np.hstack([np.eye(m), coupling]) @ basis.conj().T
    return projector
