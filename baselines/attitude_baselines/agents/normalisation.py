"""Whether a Stable-Baselines3 model was trained under `VecNormalize`, and which saved one is its own."""

import pickle
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from attitude_baselines.agents.features import fine_feature
from attitude_baselines.agents.wiring import Wiring
from attitude_gym import ObservationLayout
from attitude_gym.algebra import Vec
from attitude_gym.jit import Array

_FLAG = "give --normalisation FILE, or --normalisation none"


def was_normalised(
    last: Array | None, original: Array | None, wiring: Wiring, layout: ObservationLayout
) -> bool | None:
    """From the observations that a model keeps of its last step; None if it never took one.

    An off-policy model keeps an `original` even with no VecNormalize, and VecNormalize may have scaled only
    rewards. So the test is whether `last` still obeys what holds in every true observation.
    """
    if last is None or original is None:
        return None if last is None else False
    width = last[0].size // (wiring.frames or 1)
    last, original = (rows.reshape(len(rows), -1)[:, -width:].astype(float) for rows in (last, original))
    if wiring.observation == "features":
        fine = np.transpose(fine_feature(Vec(*last[:, :3].T)))
        return not np.allclose(last[:, 3:6], fine, rtol=1e-3, atol=1e-6)
    lengths = [
        np.linalg.norm(rows[:, layout.targets].reshape(len(rows), -1, 3), axis=2) for rows in (last, original)
    ]
    # A direction may be drawn anew for each episode, and the two may lie either side of a reset.
    return bool(np.mean(np.isclose(lengths[0], lengths[1], rtol=1e-4)) < 0.5)


def read_normaliser(path: Path) -> Any:
    try:
        saved = pickle.loads(path.read_bytes())
        saved.normalize_obs, saved.norm_obs, saved.observation_space.shape  # noqa: B018
    except Exception as error:  # unpickling can raise anything
        raise ValueError(f"{path} is not a saved VecNormalize ({error})") from None
    return saved


def _beside(model: Path) -> tuple[list[Path], list[Path]]:
    """Files that are named after the model, and those that could be any model's."""
    stem, folder, plain = model.stem, model.parent, ("vecnormalize", "vec_normalize")
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", stem)
    names = [stem, checkpoint, *(f"{stem}{joint}{word}" for word in plain for joint in "_/")]
    own = [path for name in dict.fromkeys(names) if (path := folder / f"{name}.pkl").is_file()]
    # RL Zoo keeps it in a folder named after the env, beside best_model.zip and the checkpoints.
    others = [
        *folder.glob("*.pkl"),
        *(
            path
            for path in folder.glob("*/vecnormalize.pkl")
            if (path.parent / "args.yml").is_file() or path.parent.name.startswith("AttitudeTracking")
        ),
    ]
    return own, sorted(path for path in others if path.stem.lower() in plain and path not in own)


def _made(saved: Any, last: Array) -> bool:
    """Whether it turns its own last observation into the model's."""
    seen = vars(saved).get("old_obs")  # getattr would ask the env beneath it, which is not saved
    if seen is None or len(seen) != len(last) or seen.size > last.size:
        return False
    made = saved.normalize_obs(seen).reshape(len(last), -1)
    return bool(np.allclose(made, last.reshape(len(last), -1)[:, -made.shape[1] :], atol=1e-4))


def find_normaliser(model: Path | None, normalised: bool | None, last: Array | None) -> Path | None:
    """The file for a model of which the user has said nothing."""
    own, others = _beside(model) if model and normalised is not False else ([], [])
    if not normalised or last is None:
        if own or others:
            raise ValueError(
                f"it is untrained, so it does not show whether {[*own, *others][0]} is its own; {_FLAG}"
            )
        return None
    if confirmed := [path for path in (*own, *others) if _made(read_normaliser(path), last)]:
        return confirmed[0]
    if len(own or others) != 1:
        found = (
            f"{' and '.join(map(str, own or others))} could each be its own"
            if own or others
            else "none lies beside it"
        )
        raise ValueError(f"it was trained under VecNormalize, but {found}; give --normalisation FILE")
    if not own:
        warnings.warn(
            f"{others[0]} was not saved at the same step as {model}, so it may be another model's "
            "normalisation; --normalisation FILE settles it",
            stacklevel=2,
        )
    return (own or others)[0]


def place_of(saved: Any, wiring: Wiring, size: int) -> Any:
    """Where it lay in the order, which its size shows."""
    frames, width = wiring.frames or 1, int(np.prod(saved.observation_space.shape))
    places = [
        place
        for place, fits in (("before-stack", width * frames == size), ("after-stack", width == size))
        if fits
    ]
    if not places or wiring.normalised not in (None, *places):
        raise ValueError(
            f"its normalisation is for {width} numbers, which does not fit {frames} frames of "
            f"{size // frames}"
            + (
                f" with --normalised {wiring.normalised}"
                if places
                else "; give the right --normalisation FILE"
            )
        )
    return wiring.normalised or places[0]
