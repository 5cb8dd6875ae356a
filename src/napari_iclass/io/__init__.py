"""Stacks in, results out."""
