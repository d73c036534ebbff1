"""Trains the learned policy for the `exposure` objective, by CMA-ES on simulated installations."""
