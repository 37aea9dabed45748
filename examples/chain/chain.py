"""Three unit masses on springs, shaken at the base. The spring to the ground is k1."""

import numpy as np
from scipy.fft import irfft, rfft

STEP, DAMPING, STIFFNESS = 0.01, 0.02, 1800.0
SPRINGS = np.array([[1, 0, 0], [-1, 1, 0], [0, -1, 1]])  # their stretch, from the displacements


def _impulses(k1, k2, k3, steps):
    """Return each mode's shape, pole, and complex response to a unit shake in the first step."""
    springs = STIFFNESS * np.abs(np.column_stack([k1, k2, k3]))
    squares, shapes = np.linalg.eigh(np.einsum("si,ps,sj->pij", SPRINGS, springs, SPRINGS))
    poles = np.sqrt(squares) * (-DAMPING + 1j * np.sqrt(1 - DAMPING**2))
    decay = np.repeat(np.exp(poles * STEP)[..., None], steps, axis=2)
    decay[..., 0] = -shapes.sum(axis=1) * np.expm1(poles * STEP) / poles / poles.imag
    return shapes, poles, decay.cumprod(axis=2)


def _response(impulses, shaking):
    steps = shaking.shape[-1]
    return irfft(rfft(impulses, 2 * steps) * rfft(shaking, 2 * steps))[..., :steps]


def peak(k1, k2, k3, shaking):
    """Return the top mass's largest displacement from the base, in m."""
    shapes, _, modes = _impulses(k1, k2, k3, shaking.shape[-1])
    return np.abs(_response((shapes[:, 2:] @ modes.imag)[:, 0], shaking)).max(axis=1)


def margin(k1, k2, k3, shaking):
    return 0.025 - peak(k1, k2, k3, shaking)


def accelerations(k1, k2, k3, shaking):
    """Return what a test records: each mass's absolute acceleration, one after the other."""
    shapes, poles, modes = _impulses(k1, k2, k3, len(shaking))
    return _response(shapes @ (modes * poles[..., None] ** 2).imag, shaking).reshape(len(k1), -1)
