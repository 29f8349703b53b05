"""From readings to attitude, rate and disturbance: one estimator a file."""
