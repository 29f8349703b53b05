"""Recurrent PPO on raw readings, in one file, in the manner of CleanRL. No geometry is built in.

The actor is a GRU that sees only the env's observation. The true state, which the env's fully observed twin
adds, is used in training alone: the critic sees it, and an auxiliary loss makes the GRU predict it.

    python examples/recurrent_ppo.py --out runs/gru --env-id AttitudeTracking-v0
    attitude-gym compare runs/gru/policy.py:TrainedPolicy mekf

The defaults are for the rig, and come from about twenty short runs that were judged on validation episodes.
Frame skip mattered most, since it shortens what the GRU must remember. Next came a bilinear layer on
linearly scaled inputs, which can learn any product of two of them.
"""

import json
import shutil
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
import tyro
from torch import Tensor, nn
from torch.distributions import Normal

from attitude_baselines.utils.seeds import training_seeds
from attitude_gym import SUITE, load_scenario
from attitude_gym.task.true_state import TrueStateLayout


@dataclass
class Args:
    """Train, and write the weights, the learning curve and a copy of this file as policy.py.

    `attitude-gym score` takes the result as OUT/policy.py:TrainedPolicy. Give it the same id as its --task.
    """

    out: Path
    """The folder to write, which must be new or empty."""
    env_id: str = "AttitudeTracking-v0"
    """An id of the suite that is not fully observed."""
    seed: int = 0
    """Seeds the networks and the episodes."""
    total_steps: int = 10_000_000
    """Env steps to train for, skipped ones included."""
    action_period: float = 0.02
    """Frame skip, in s: the actor holds each action this long, and then sees the mean of the observations."""
    num_envs: int = 128
    num_steps: int = 32
    """Actions of each env in a rollout, and so the length of backpropagation through time."""
    min_episode_steps: int = 64
    """Each env has its own episode length, log-uniform from this many actions to the task's."""
    hidden_size: int = 64
    learning_rate: float = 4e-3
    """It falls linearly to zero."""
    gamma: float = 0.95
    gae_lambda: float = 0.85
    num_minibatches: int = 8
    update_epochs: int = 1
    clip_coef: float = 0.2
    ent_coef: float = 0.01
    aux_coef: float = 10.0
    """The weight of the auxiliary loss. At 0, only the critic sees the true state."""
    bounds_coef: float = 0.1
    """The weight of a loss on mean actions beyond ±1. The env clips those, so PPO cannot correct them."""
    max_grad_norm: float = 1.0

    @property
    def frame_skip(self) -> int:
        """The env steps in `action_period`."""
        return max(1, round(self.action_period / SUITE[self.env_id].scenario.dt))

    @property
    def rollout_steps(self) -> int:
        """The env steps in one rollout of all envs."""
        return self.num_envs * self.num_steps * self.frame_skip

    def check(self) -> None:
        """Raise a ValueError that names the first flag whose value cannot work."""
        env_ids = [task.id for task in SUITE.values() if not task.is_fully_observed]
        if self.env_id not in env_ids:
            raise ValueError(f"--env-id must be one of {', '.join(env_ids)}")
        for name, value in asdict(self).items():
            may_be_zero = name in ("seed", "gae_lambda", "ent_coef", "aux_coef", "bounds_coef")
            if isinstance(value, int | float) and not (0 < value < np.inf or (value == 0 and may_be_zero)):
                rule = "must not be negative" if may_be_zero else "must be positive"
                raise ValueError(f"--{name.replace('_', '-')} {rule}, and finite; got {value}")
        if self.gamma >= 1 or self.gae_lambda > 1:
            raise ValueError("--gamma must be below 1, and --gae-lambda at most 1")
        if self.num_envs < max(2, self.num_minibatches):
            raise ValueError("--num-envs must be at least 2, and at least --num-minibatches")
        if self.total_steps < self.rollout_steps:
            raise ValueError(
                f"--total-steps must cover one rollout, which has {self.rollout_steps} env steps"
            )


class Normaliser(nn.Module):
    """Scales each input by its root mean square over training so far."""

    mean_square: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean_square", torch.ones(size))

    def update(self, inputs: Tensor, alpha: float) -> None:
        """Move the mean square by the fraction `alpha` towards that of `inputs`, (time, env, size)."""
        self.mean_square.lerp_(inputs.square().mean((0, 1)), alpha)

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the normalised inputs. The floor keeps an input that is nearly always zero small."""
        return (inputs * (self.mean_square + 0.1).rsqrt()).clamp(-5, 5)


class Actor(nn.Module):
    """A bilinear layer, a GRU, and a head that sees both and gives a Gaussian over the actions."""

    frame_skip: Tensor

    def __init__(self, observation_size: int, hidden_size: int, frame_skip: int) -> None:
        super().__init__()
        self.register_buffer("frame_skip", torch.tensor(frame_skip))  # so that it is saved with the weights
        self.normaliser = Normaliser(observation_size)
        self.factors = nn.Linear(observation_size, 2 * hidden_size)
        self.gru = nn.GRU(hidden_size + observation_size, hidden_size)
        self.head = nn.Sequential(nn.Linear(2 * hidden_size + observation_size, hidden_size), nn.SiLU())
        self.mean = nn.Linear(hidden_size, 3)
        self.prediction = nn.Linear(hidden_size, TrueStateLayout.size)
        self.log_std = nn.Parameter(torch.full((3,), -1.5))
        nn.init.zeros_(self.mean.weight)
        nn.init.zeros_(self.mean.bias)
        # Chrono initialisation (Tallec and Ollivier, 2018): the units remember for 1 to 300 actions at first.
        _, update_gate_bias, _ = self.gru.get_parameter("bias_hh_l0").detach().chunk(3)
        update_gate_bias.copy_(torch.linspace(0, np.log(300), hidden_size))

    def forward(self, observations: Tensor, hidden: Tensor) -> tuple[Normal, Tensor, Tensor]:
        """Run over `observations`, (time, env, size), from the state `hidden`, (1, env, hidden_size).

        Returns:
            The distribution of the actions, the prediction of the true state, and the last hidden state.
        """
        inputs = self.normaliser(observations)
        left, right = self.factors(inputs).chunk(2, dim=-1)
        features = torch.cat([inputs, left * right], dim=-1)
        outputs, hidden = self.gru(features, hidden)
        units = self.head(torch.cat([features, outputs], dim=-1))
        distribution = Normal(self.mean(units), self.log_std.exp(), validate_args=False)
        return distribution, self.prediction(units), hidden


class TrainedPolicy:
    """The trained actor, with the `predict` that `attitude-gym` scores. Its weights lie beside this file."""

    def __init__(self) -> None:
        weights = torch.load(Path(__file__).with_name("actor.pt"), weights_only=True)
        self.frame_skip = int(weights["frame_skip"])
        observation_size = len(weights["normaliser.mean_square"])
        self.actor = Actor(observation_size, weights["mean.weight"].shape[1], self.frame_skip)
        self.actor.load_state_dict(weights)

    @torch.no_grad()
    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """Return the mean actions for a batch of observations, and the next state.

        The state has, for each env: its steps so far, the sum of its observations since the last new action,
        the GRU's hidden state, and the action that is held.
        """
        observations = np.atleast_2d(observation)
        count, size = observations.shape
        if state is None:
            state = [
                np.zeros((count, width), np.float32) for width in (1, size, self.actor.gru.hidden_size, 3)
            ]
        goes_on = True if episode_start is None else ~np.asarray(episode_start, bool).reshape(-1, 1)
        steps, sums, hidden, actions = (part * goes_on for part in state)

        sums += observations
        (due,) = np.nonzero(steps[:, 0] % self.frame_skip == 0)
        if len(due):
            means = np.where(steps[due] == 0, sums[due], sums[due] / self.frame_skip)
            distribution, _, new_hidden = self.actor(
                torch.tensor(means)[None], torch.tensor(hidden[due])[None]
            )
            actions[due] = distribution.mean[0].clamp(-1, 1).numpy()
            hidden[due] = new_hidden[0].numpy()
            sums[due] = 0
        return actions.reshape(*np.shape(observation)[:-1], 3).copy(), (steps + 1, sums, hidden, actions)


class MemoryWipedPolicy(TrainedPolicy):
    """The ablation: the same actor, but its GRU starts from zero for each action."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """Return the mean actions for a batch of observations, and a state whose hidden part is zero."""
        action, (steps, sums, hidden, held) = super().predict(observation, state, episode_start)
        return action, (steps, sums, np.zeros_like(hidden), held)


def hold_action(envs: Any, action: Any, frame_skip: int) -> tuple[Any, Any, Any]:
    """Take `frame_skip` steps of the twin's vector env with one action.

    Returns:
        The mean raw observation followed by the last true state, the mean reward, and which envs terminated.
    """
    observations, rewards, terminated, _, _ = zip(
        *(envs.step(action) for _ in range(frame_skip)), strict=True
    )
    observation = np.mean(observations, axis=0)
    observation[:, envs.layout.size :] = observations[-1][:, envs.layout.size :]
    return observation, np.mean(rewards, axis=0), np.any(terminated, axis=0)


def estimate_advantages(rewards: Tensor, values: Tensor, terminated: Tensor, args: Args) -> Tensor:
    """Return generalised advantage estimates, (time, env). `values` has one more row, for the last state."""
    advantages = torch.zeros_like(rewards)
    advantage = torch.zeros(args.num_envs)
    for t in reversed(range(args.num_steps)):
        discount = args.gamma * ~terminated[t]
        td_error = rewards[t] + discount * values[t + 1] - values[t]
        advantage = td_error + discount * args.gae_lambda * advantage
        advantages[t] = advantage
    return advantages


def train(args: Args) -> tuple[Actor, list[tuple[int, float]]]:
    """Run PPO. Return the actor, and for each rollout the env steps so far and the mean reward."""
    torch.manual_seed(args.seed)
    torch.set_num_threads(1)
    scenario = SUITE[args.env_id].scenario
    frame_skip = args.frame_skip
    # The rig's target speeds up over an episode. Joining it at any time lets short episodes see all of it.
    start_time = {"min": 0.0, "max": scenario.duration}
    envs: Any = gym.make_vec(
        args.env_id.replace("-v", "FullyObserved-v"),
        args.num_envs,
        scenario=load_scenario(scenario, reference={"start_time": start_time}),
        autoreset_mode="SameStep",
        max_episode_steps=-1,
    )
    raw_size = envs.layout.size  # the actor sees only this first part of an observation
    actor = Actor(raw_size, args.hidden_size, frame_skip)
    critic = nn.Sequential(
        nn.Linear(3 + TrueStateLayout.size, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1)
    )
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], betas=(0.9, 0.99), foreach=True)

    def value_of(observations: Tensor) -> Tensor:
        last_action_and_true_state = observations[..., envs.layout.last_action.start :]
        value: Tensor = critic(last_action_and_true_state).squeeze(-1)
        return value

    observations = torch.zeros(args.num_steps + 1, args.num_envs, raw_size + TrueStateLayout.size)
    actions = torch.zeros(args.num_steps, args.num_envs, 3)
    log_probs = torch.zeros(args.num_steps, args.num_envs)
    rewards = torch.zeros(args.num_steps, args.num_envs)
    terminated = torch.zeros(args.num_steps, args.num_envs, dtype=torch.bool)
    # Episodes of many lengths keep the envs out of step, and show the start, where most error is, often.
    lengths = np.geomspace(args.min_episode_steps, scenario.steps / frame_skip, args.num_envs)
    ages = np.zeros(args.num_envs)
    hidden = torch.zeros(1, args.num_envs, args.hidden_size)
    observation, _ = envs.reset(seed=training_seeds(args.seed, args.num_envs))

    curve = []
    iterations = args.total_steps // args.rollout_steps
    for iteration in range(iterations):
        optimiser.param_groups[0]["lr"] = args.learning_rate * (1 - iteration / iterations)

        # Collect a rollout.
        first_hidden = hidden
        observations[0] = torch.from_numpy(observation)
        with torch.no_grad():
            for t in range(args.num_steps):
                distribution, _, hidden = actor(observations[t, None, :, :raw_size], hidden)
                actions[t] = distribution.sample()[0]
                log_probs[t] = distribution.log_prob(actions[t]).sum(-1)[0]
                observation, reward, has_terminated = hold_action(envs, actions[t].numpy(), frame_skip)
                observations[t + 1] = torch.from_numpy(observation)
                rewards[t] = torch.from_numpy(reward)
                terminated[t] = torch.from_numpy(has_terminated)
            values = value_of(observations)
            scaled_rewards = rewards * (1 - args.gamma)  # so values lie within [0, 1]
            advantages = estimate_advantages(scaled_rewards, values, terminated, args)
            returns = advantages + values[:-1]
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)

        # Update. A minibatch is the whole rollout of some envs, so that the GRU runs in order.
        for _ in range(args.update_epochs):
            for batch in torch.randperm(args.num_envs).chunk(args.num_minibatches):
                batch_observations = observations[:-1, batch]
                distribution, prediction, _ = actor(
                    batch_observations[..., :raw_size], first_hidden[:, batch]
                )
                ratio = (distribution.log_prob(actions[:, batch]).sum(-1) - log_probs[:, batch]).exp()
                clipped_ratio = ratio.clamp(1 - args.clip_coef, 1 + args.clip_coef)
                advantage = advantages[:, batch]
                policy_loss = -torch.min(ratio * advantage, clipped_ratio * advantage).mean()
                value_loss = (value_of(batch_observations) - returns[:, batch]).square().mean()
                aux_loss = nn.functional.smooth_l1_loss(
                    prediction, batch_observations[..., raw_size:], beta=0.1
                )
                entropy = distribution.entropy().mean()
                bounds_loss = (distribution.mean.abs() - 1).relu().square().mean()
                loss = policy_loss + value_loss + args.aux_coef * aux_loss - args.ent_coef * entropy
                loss = loss + args.bounds_coef * bounds_loss
                optimiser.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(actor.parameters(), args.max_grad_norm)
                optimiser.step()
        actor.normaliser.update(observations[..., :raw_size], alpha=1 / (iteration + 1))

        # Episodes restart between rollouts, so that no sequence has a reset of the GRU in its middle.
        # The price is that an env which terminated has spent the rest of this rollout with a stale memory.
        ages += args.num_steps
        restart = (ages >= lengths) | terminated.any(0).numpy()
        ages[restart] = 0
        hidden = hidden * torch.from_numpy(~restart)[:, None]
        first_observation, _ = envs.reset(options={"reset_mask": restart})
        observation[restart] = first_observation[restart]

        steps = (iteration + 1) * args.rollout_steps
        curve.append((steps, rewards.mean().item()))
        if iteration % 100 == 0:
            action_std = actor.log_std.exp().mean()
            print(f"{steps:>11,} steps: mean reward {rewards.mean():.3f}, action std {action_std:.2f}")
    return actor, curve


def main(args: Args) -> None:
    """Train, and write the run's folder."""
    try:
        args.check()
        args.out.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    if any(args.out.iterdir()):
        raise SystemExit(f"error: {args.out} is not empty; choose another --out")
    start_time = time.process_time()
    actor, curve = train(args)
    torch.save(actor.state_dict(), args.out / "actor.pt")
    np.savetxt(args.out / "curve.csv", curve, fmt="%d,%.4f", header="env steps,mean reward")
    shutil.copy(__file__, args.out / "policy.py")
    record = asdict(args) | {"out": None, "seconds": round(time.process_time() - start_time)}
    (args.out / "args.json").write_text(json.dumps(record, indent=2), encoding="utf-8")


if __name__ == "__main__":
    main(tyro.cli(Args))
