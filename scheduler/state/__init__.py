"""The cache and journal in the state directory. The devices are the truth."""
