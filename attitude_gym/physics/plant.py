"""The rigid body: Ṙ = R [Ω]×, J Ω̇ = (J Ω + h) × Ω + torque, where h is the wheels' momentum."""

import math

from attitude_gym.algebra import Mat, Vec, cross, determinant
from attitude_gym.jit import equation
from attitude_gym.rotations import swept

LONGEST_SUBSTEP = 0.01  # s


def substeps(dt: float) -> int:
    return math.ceil(dt / LONGEST_SUBSTEP - 1e-9)


@equation
def acceleration(inertia: Mat, inverse_inertia: Mat, rate: Vec, momentum: Vec, torque: Vec) -> Vec:
    """Euler's equation."""
    return inverse_inertia @ (cross(inertia @ rate + momentum, rate) + torque)


@equation
def advance(
    rate: Vec, inertia: Mat, inverse_inertia: Mat, torque: Vec, momentum: Vec, momentum_rate: Vec, h: float
) -> tuple[Vec, Vec]:
    """The rate after a substep `h` under a held torque, and the rotation on the way, to fourth order."""
    midway, after = momentum + 0.5 * h * momentum_rate, momentum + h * momentum_rate
    k1 = acceleration(inertia, inverse_inertia, rate, momentum, torque)
    k2 = acceleration(inertia, inverse_inertia, rate + 0.5 * h * k1, midway, torque)
    k3 = acceleration(inertia, inverse_inertia, rate + 0.5 * h * k2, midway, torque)
    k4 = acceleration(inertia, inverse_inertia, rate + h * k3, after, torque)
    next_rate = rate + h * (1 / 6) * (k1 + 2.0 * (k2 + k3) + k4)
    return next_rate, swept(rate, k1, next_rate, k4, h)


@equation
def inertia_matrix(moments: Vec, products: Vec) -> Mat:
    xy, xz, yz = products
    return Mat(Vec(moments.x, xy, xz), Vec(xy, moments.y, yz), Vec(xz, yz, moments.z))


@equation
def can_exist(moments: Vec, products: Vec) -> bool:
    """Whether some mass has this inertia: its second moment, ½ tr(J) I − J, is positive definite."""
    half = 0.5 * (moments.x + moments.y + moments.z)
    second = inertia_matrix(Vec(half, half, half) - moments, -products)
    return second.x.x > 0.0 and cross(second.x, second.y).z > 0.0 and determinant(second) > 0.0
