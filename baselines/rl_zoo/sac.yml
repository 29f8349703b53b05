# Settings for RL Baselines3 Zoo. scripts/stock_baselines.py shows the command.
# They were not searched. With one update in 64 env steps, a run takes about as long as one of PPO.
AttitudeTrackingShortFullyObserved-v0: &settings
  policy: MlpPolicy
  n_timesteps: 500000
  normalize: "{'norm_obs': True, 'norm_reward': False}"
  n_envs: 32
  train_freq: 2
  gradient_steps: 1
  learning_starts: 5000
  buffer_size: 500000
  gamma: 0.95
  tau: 0.02
  ent_coef: auto_0.02
  learning_rate: 0.002
  policy_kwargs: dict(net_arch=[64, 64])

AttitudeTrackingShort-v0: *settings
