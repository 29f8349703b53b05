"""Estimators and control laws, and the controllers made from them."""
