"""Calling users' simulators: conventions, seeds, workers and checkpoints. Not public."""
