"""What `simulate`, `compare` and `train` share: their options and their pictures."""
