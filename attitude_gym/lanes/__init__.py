"""Running the equations on eight envs at once, in the processor's vector lanes."""
