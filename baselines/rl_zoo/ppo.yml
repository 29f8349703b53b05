# Settings for RL Baselines3 Zoo. scripts/stock_baselines.py shows the command.
# They are the best of a few that were tried on validation episodes of the twins. With less exploration, PPO
# fails on the twins of the two tasks whose motors lag, since the lag smooths its noise away.
AttitudeTrackingShortFullyObserved-v0: &rig
  policy: MlpPolicy
  n_timesteps: 2000000
  normalize: true
  n_envs: 64
  n_steps: 32
  batch_size: 512
  n_epochs: 4
  gamma: 0.95
  gae_lambda: 0.8
  learning_rate: lin_2e-3
  ent_coef: 0.005
  policy_kwargs: dict(log_std_init=-0.7)

AttitudeTrackingShort-v0: *rig

# The other tasks have shorter steps, so their discounts are closer to 1.
AttitudeTrackingFlightShortFullyObserved-v0: &flight
  <<: *rig
  gamma: 0.99
  gae_lambda: 0.95

AttitudeTrackingFlightShort-v0: *flight

AttitudeTrackingUnknownVehicleShortFullyObserved-v0: &unknown-vehicle
  <<: *rig
  gamma: 0.985
  gae_lambda: 0.9

AttitudeTrackingUnknownVehicleShort-v0: *unknown-vehicle
