"""What stands between the env and a learning agent: features, a residual base, the SB3 adapter."""
