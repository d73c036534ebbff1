"""The job's health, for people and for programs."""
