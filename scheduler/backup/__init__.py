"""The steps of one backup: scan, compare, stage, commit, trim."""
