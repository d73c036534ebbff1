"""Finding out what each device holds and can keep, and claiming it."""
