"""The world's equations, and the records that hold its state."""
