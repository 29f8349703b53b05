"""From an estimate and the target to torque: one control law a file."""
