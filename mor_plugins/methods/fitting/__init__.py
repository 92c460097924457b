"""Rational models of S-parameters that are known at a list of frequencies."""
