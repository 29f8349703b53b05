"""Training agents with Stable-Baselines3, storing them, and running them without it."""
