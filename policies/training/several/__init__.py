"""Trains the joint network, by evolution strategies on simulated jobs with several backups on a device."""
