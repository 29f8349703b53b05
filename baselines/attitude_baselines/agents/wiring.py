"""How a user's model is wired to the env: as the user states it, and as its spaces show it."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Box

from attitude_baselines.agents.agent import spaces_after
from attitude_baselines.agents.features import SIZE, STATED_BOUNDS, Features
from attitude_baselines.agents.frames import FrameStack
from attitude_baselines.agents.residual import Residual
from attitude_baselines.agents.stage import Stage
from attitude_baselines.agents.store import MAX_FRAMES
from attitude_baselines.datasheet import DataSheet
from attitude_baselines.policy import Policy
from attitude_gym import ObservationLayout, Scenario
from attitude_gym.jit import Array
from attitude_gym.simulator import whole_number


@dataclass(frozen=True)
class Wiring:
    """How your own model was wired in training. Whatever is left out must show in the model itself."""

    observation: Literal["raw", "features"] | None = None
    """What the model sees."""
    estimator: str | None = None
    """The estimator behind its features: a name, or a learned one's folder."""
    frames: int | None = None
    """How many observations are stacked."""
    padding: Literal["zero", "reset"] | None = None
    """What fills the stack at the start: zeros as in SB3, or the first observation as in Gymnasium."""
    base: str | None = None
    """The policy that it corrects, if it was trained on the residual env."""
    scale: float | None = None
    """That env's scale."""
    normalisation: str | Path | None = None
    """Its saved VecNormalize, or `none`."""
    normalised: Literal["before-stack", "after-stack"] | None = None
    """Whether VecNormalize lay beneath the frame stack or above it."""

    def __post_init__(self) -> None:
        choices = {
            "observation": ("raw", "features"),
            "padding": ("zero", "reset"),
            "normalised": ("before-stack", "after-stack"),
        }
        for key, allowed in choices.items():
            if getattr(self, key) not in (None, *allowed):
                raise ValueError(f"{key} must be {' or '.join(allowed)}, got {getattr(self, key)!r}")
        whole_number("frames", 1 if self.frames is None else self.frames, 1, MAX_FRAMES)
        if self.observation == "raw" and self.estimator is not None:
            raise ValueError("an estimator serves only features, so it cannot go with the raw observation")

    def __bool__(self) -> bool:
        return any(getattr(self, field.name) is not None for field in fields(self))

    def __str__(self) -> str:
        parts = [f"features of {self.estimator}" if self.observation == "features" else "the raw observation"]
        if self.base is not None:
            parts.append(f"a residual over {self.base} at scale {self.scale:g}")
        stacked = (self.frames or 1) > 1
        parts.append(f"{self.frames} frames, {self.padding}-padded" if stacked else "one frame")
        if self.normalisation in (None, "none"):
            return ", ".join([*parts, "no normalisation"])
        return ", ".join([*parts, f"normalised by {self.normalisation}" + f" {self.normalised}" * stacked])


@dataclass(frozen=True)
class _Candidate:
    observation: Literal["raw", "features"]
    residual: bool
    frames: int

    def __str__(self) -> str:
        flags = f"--observation {self.observation}" + f" --frames {self.frames}" * (self.frames > 1)
        return flags + " --base POLICY --scale SCALE" * self.residual

    def frame_bounds(self, high: Array) -> list[Array]:
        """Those of one frame, as they are if the stack tiles them and if it repeats them, as SB3's does."""
        forms = high.reshape(self.frames, -1), high.reshape(-1, self.frames).T
        return [form[0] for form in forms if (form == form[0]).all()]

    def shown_by(self, high: Array, layout: ObservationLayout) -> Array | None:
        """One frame's bounds, if they have this wiring's pattern."""
        for frame in self.frame_bounds(high):
            own, base = np.split(frame, [len(frame) - 3 * self.residual])
            if self.observation == "features":
                fits = (own == own[0]).all() and own[0] in STATED_BOUNDS.values()
            else:
                fits = (
                    (own[::3] == own.reshape(-1, 3).T).all()
                    and (own[layout.last_action] == 1).all()
                    and (own[layout.vectors] > 3 * own[layout.targets]).all()
                )
            if fits and (base == 1).all():
                return own
        return None


def settle(
    stated: Wiring, shape: tuple[int, ...], space: Any, actions: int, scenario: Scenario
) -> tuple[Wiring, Array | None]:
    """The one wiring that fits what is stated, the input's `shape` and its `space` if there is one.

    Also gives one frame's bounds, where they are the env's own.
    """
    layout, size = ObservationLayout(len(scenario.vectors)), int(np.prod(shape))
    observation = stated.observation or ("features" if stated.estimator else None)
    widths = {
        (kind, residual): width + 3 * residual
        for kind, width in (("features", SIZE), ("raw", layout.size))
        for residual in (False, True)
    }
    by_size = [
        _Candidate(kind, residual, size // width)  # type: ignore[arg-type]
        for (kind, residual), width in widths.items()
        if size
        and size % width == 0
        and (len(shape) == 1 or shape[-1] == width)
        and actions in ((3, 4) if residual else (3,))
    ]
    if not by_size:
        raise ValueError(
            f"its observations, of shape {shape}, and its {actions} actions are neither this scenario's raw "
            f"ones ({layout.size} numbers) nor its features ({SIZE}), stacked or not"
        )
    allowed = [
        one
        for one in by_size
        if observation in (None, one.observation)
        and stated.frames in (None, one.frames)
        and (one.residual or stated.base is None)
    ]
    shown = {}
    if isinstance(space, Box) and np.array_equal(space.low, -space.high) and np.isfinite(space.high).all():
        shown = {one: bounds for one in by_size if (bounds := one.shown_by(space.high, layout)) is not None}
    if shown:
        fitting = [one for one in allowed if one in shown]
    else:
        fitting = [one for one in allowed if observation and one.residual == (stated.base is not None)]
    if len(fitting) != 1:
        cause = (
            "the stated wiring does not fit its spaces"
            if stated and (shown or observation)
            else "its bounds fit several wirings"
            if shown
            else (
                "it has neither the raw observation's bounds nor the features', and sizes alone are ambiguous"
            )
        )
        hint = " If a wrapper such as NormalizeObservation scaled them, its statistics are needed too." * (
            space is not None and not shown
        )
        raise ValueError(f"{cause}; state one of: {'; '.join(map(str, shown or by_size))}.{hint}")
    (found,), bounds = fitting, shown.get(fitting[0])
    if found.residual and (stated.base is None or stated.scale is None):
        raise ValueError(
            f"it was trained on the residual env, and neither its base nor its scale shows; give {found}"
        )
    padding = stated.padding or ("reset" if len(shape) > 1 else "zero")
    estimator = _estimator(stated, bounds) if found.observation == "features" else None
    return replace(
        stated, observation=found.observation, frames=found.frames, padding=padding, estimator=estimator
    ), bounds


def input_of(stated: Wiring, scenario: Scenario) -> tuple[tuple[int], int]:
    """The input's shape and the number of actions, for a policy that does not show them."""
    on_features = stated.observation == "features" or stated.estimator is not None
    width = (SIZE if on_features else ObservationLayout(len(scenario.vectors)).size) + 3 * (
        stated.base is not None
    )
    return (width * (stated.frames or 1),), 3


def _estimator(stated: Wiring, bounds: Array | None) -> str:
    if bounds is None:
        return stated.estimator or "bias-fit"
    shown = next(name for name, bound in STATED_BOUNDS.items() if bound == bounds[0])
    if shown is None and stated.estimator is None:
        raise ValueError("its features come from an estimator of your own; name it with --estimator")
    if shown is not None and stated.estimator in STATED_BOUNDS.keys() - {None, shown}:
        raise ValueError(
            f"its bounds are those of features of {shown}, not of --estimator {stated.estimator}"
        )
    return stated.estimator or str(shown)


class Transform(Stage):
    def __init__(self, function: Callable[[Array], Array], observations: Box, actions: Box) -> None:
        self.function, self.observation_space, self.action_space = function, observations, actions

    def observe(self, observations: Array, state: Any, starts: Array | None) -> tuple[Array, Any]:
        return self.function(observations), None


def stages_for(
    wiring: Wiring,
    scenario: Scenario,
    base: Policy | None,
    actions: int,
    normalise: Callable[[Array], Array] | None,
) -> list[Stage]:
    """For a settled wiring."""
    stages: list[Stage] = []
    if base is not None:
        stages.append(Residual(scenario, base, wiring.scale or 0.0, gate=actions == 4))
    if wiring.observation == "features":
        stages.append(
            Features(DataSheet.of(scenario), *spaces_after(stages, scenario), wiring.estimator or "bias-fit")
        )
    if normalise and wiring.normalised == "before-stack":
        stages.append(Transform(normalise, *spaces_after(stages, scenario)))
    if (frames := wiring.frames or 1) > 1:
        stages.append(FrameStack(*spaces_after(stages, scenario), frames, wiring.padding == "reset"))
    if normalise and wiring.normalised == "after-stack":
        stages.append(Transform(normalise, *spaces_after(stages, scenario)))
    return stages
