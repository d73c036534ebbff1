"""Rotation schemes in common use, to select or to compare against."""
