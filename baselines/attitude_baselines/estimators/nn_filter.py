"""The neural-network stochastic filter of Hashim and Vamvoudakis (2022), in quaternion form.

docs/baselines.md maps the paper's equations to these functions and lists the departures.
"""

import math
from dataclasses import dataclass

import numpy as np

from attitude_baselines.parts import Filter, check_gains, unit_rows
from attitude_gym.algebra import ZERO, Vec, cross, dot, put, row, unit, vec
from attitude_gym.jit import Array, Record, equation, fields, pack
from attitude_gym.observation import GYRO_AT, vector_at
from attitude_gym.rotations import IDENTITY, Quat, put_quat, quat, to_body, turned

MAX_NEURONS = 1000
_LONGEST_STEP = 0.1  # s; past this the Euler updates need slower gains


@dataclass(frozen=True)
class NNFilterGains:
    """The defaults are the paper's."""

    neurons: int = 3
    """q. More neurons raise the loop gain."""
    gamma_b: float = 1.0
    """γ_b, 1/s: how fast the bias weights Ŵ_b adapt."""
    k_ob: float = 1.0
    """k_ob: their leak. At 1 they stay well short of the gyro's bias."""
    gamma_sigma: float = 2.0
    """Γ_σ = this × I, 1/s: how fast the noise weights Ŵ_σ adapt."""
    k_osigma: float = 1.0
    """k_oσ: their leak."""
    output_gain: float = 2.0
    """The singular values of Γ_b, 1/s: the bandwidth of the attitude correction."""
    input_gain: float = 1.0
    """A factor on the input weights K."""
    weights_seed: int = 0
    """Seeds K = rand(q, 3), which is used unless q = 3."""
    printed_weights: bool = False
    """K = rand(3, 3) with Γ_b = 2I, as printed. Most draws are unstable."""
    confidences: tuple[float, ...] | None = None
    """s_i, one for each sensor; all 1 by default."""
    cross_pair: bool = True
    """With two sensors, use their cross product as a third, with the lower confidence of the two."""

    def __post_init__(self) -> None:
        check_gains(self)
        if not 3 <= self.neurons <= MAX_NEURONS:
            raise ValueError(f"neurons must be from 3 (Γ_b has rank 3) to {MAX_NEURONS}, got {self.neurons}")
        if self.printed_weights and self.neurons != 3:
            raise ValueError("the paper prints Γ_b only for 3 neurons")
        if self.output_gain == 0:
            raise ValueError("output_gain must be positive")

    def weights(self) -> tuple[Array, Array]:
        """K and Γ_b. With K = U S Vᵀ, Γ_b ∝ U Vᵀ makes Γ_bᵀ K positive definite."""
        drawn = np.random.default_rng(self.weights_seed).random((self.neurons, 3))
        if self.neurons == 3:
            inputs, outputs = drawn if self.printed_weights else np.eye(3), np.eye(3)
        else:
            u, _, vt = np.linalg.svd(drawn, full_matrices=False)
            inputs, outputs = drawn, u @ vt
        return self.input_gain * inputs, self.output_gain * outputs

    def pairs(self, directions: Array) -> dict[str, Array]:
        """The unit vectors r_i that the sums run over, and their confidences."""
        pairs = unit_rows(directions)
        trust = np.ones(len(pairs)) if self.confidences is None else np.array(self.confidences, float)
        if trust.shape != (len(pairs),) or not np.all((trust >= 0) & np.isfinite(trust)):
            raise ValueError(
                f"expected {len(pairs)} confidences that are not negative, got {self.confidences}"
            )
        if self.cross_pair and len(pairs) == 2:
            pairs, trust = np.vstack([pairs, unit(Vec(*np.cross(*pairs)))]), np.append(trust, trust.min())
        return {"directions": np.asarray(directions, float), "pairs": pairs, "confidences": trust}


class NNFilter(Filter):
    """Estimates attitude from a gyro and N ≥ 2 vector sensors with these inertial `directions`.

    Its memory has the fields `attitude` (R̂), `bias` (Ŵ_b) and `sigma` (Ŵ_σ). It starts at R̂ = I.
    """

    def __init__(self, directions: Array, dt: float, gains: NNFilterGains | None = None) -> None:
        self.gains = gains = gains or NNFilterGains()
        inputs, outputs = gains.weights()
        constants = pack(
            **gains.pairs(directions),
            inputs=inputs,
            outputs=outputs,
            outputs_inverse=np.linalg.pinv(outputs).T,
            gamma_b=gains.gamma_b,
            k_ob=gains.k_ob,
            gamma_sigma=gains.gamma_sigma,
            k_osigma=gains.k_osigma,
        )
        q = gains.neurons
        super().__init__(_loop, constants, fields(started=(), attitude=4, bias=3, sigma=(q, q), phi=q), dt)


@equation
def pair_in(constants: Record, observation: Array, start: int, index: int) -> Vec:
    """The unit vector of pair `index`, among the vectors that begin at `start`."""
    if index < len(constants.directions):
        return unit(vec(observation, start + 3 * index))
    return unit(cross(vec(observation, start), vec(observation, start + 3)))


@equation
def innovation(constants: Record, attitude: Quat, observation: Array) -> tuple[Vec, float]:
    """Υ_o = Σ s_i/2 ŷ_i × y_i, and ‖M_y R̃_o‖_I = ¼ Σ s_i y_i · (y_i − ŷ_i)."""
    upsilon, distance = ZERO, 0.0
    for i in range(len(constants.pairs)):
        measured = pair_in(constants, observation, vector_at(0), i)
        expected = to_body(attitude, row(constants.pairs, i))
        upsilon = upsilon + 0.5 * constants.confidences[i] * cross(expected, measured)
        distance += 0.25 * constants.confidences[i] * dot(measured, measured - expected)
    return upsilon, distance


@equation
def activate(constants: Record, upsilon: Vec, phi: Array) -> Vec:
    """Set φ = tanh(K Υ_o) and return Γ_bᵀ φ."""
    output = ZERO
    for j in range(len(phi)):
        # tanh, by way of the exponential, which is several times faster
        phi[j] = 1.0 - 2.0 / (math.exp(2.0 * dot(row(constants.inputs, j), upsilon)) + 1.0)
        output = output + phi[j] * row(constants.outputs, j)
    return output


@equation
def adapt(constants: Record, memory: Record, output: Vec, psi1: float, psi2: float, dt: float) -> None:
    """One Euler step of Ŵ_b and Ŵ_σ."""
    bias, sigma, phi = vec(memory.bias), memory.sigma, memory.phi
    put(memory.bias, bias + dt * constants.gamma_b * (psi1 * output - constants.k_ob * bias))
    for j in range(len(phi)):
        for k in range(len(phi)):
            drive = 0.25 * psi2 * phi[j] * phi[k] - constants.k_osigma * sigma[j, k]
            sigma[j, k] += dt * constants.gamma_sigma * drive


@equation
def correction(constants: Record, memory: Record, output: Vec, psi1: float, psi2: float) -> Vec:
    """C = Γ_bᵀ φ + Ψ₂/(4Ψ₁) (Γ_bᵀΓ_b)⁻¹ Γ_bᵀ Ŵ_σ φ."""
    sigma, phi, noise_term = memory.sigma, memory.phi, ZERO
    for j in range(len(phi)):
        weighted = 0.0
        for k in range(len(phi)):
            weighted += sigma[j, k] * phi[k]
        noise_term = noise_term + weighted * row(constants.outputs_inverse, j)
    return output + psi2 / (4.0 * psi1) * noise_term


def _loop(all_constants: Array, observations: Array, dts: Array, memories: Array, estimates: Array) -> None:
    constants = all_constants[0]
    for k in range(len(observations)):
        observation, estimate = observations[k], estimates[k]
        memory, dt = memories[min(k, len(memories) - 1)], dts[min(k, len(dts) - 1)]
        attitude = quat(memory.attitude) if memory.started else IDENTITY
        memory.started = 1.0
        gain_dt = min(dt, _LONGEST_STEP)

        upsilon, distance = innovation(constants, attitude, observation)
        growth = math.exp(distance)
        psi1, psi2 = (distance + 1.0) * growth, (distance + 2.0) * growth
        output = activate(constants, upsilon, memory.phi)
        adapt(constants, memory, output, psi1, psi2, gain_dt)
        rate = vec(observation, GYRO_AT) - vec(memory.bias)
        turn = dt * rate - gain_dt * correction(constants, memory, output, psi1, psi2)
        put_quat(memory.attitude, turned(attitude, turn))

        # The update carries R̂ to the next sample's time, so the estimate for now is the one before it.
        put_quat(estimate.quaternion, attitude)
        put(estimate.rate, rate)
