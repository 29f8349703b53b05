"""Equations as graphs: tracing one, and the passes between it and a target."""
