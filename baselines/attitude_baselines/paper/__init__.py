"""The experiment of Hashim and Vamvoudakis (2022)."""
