"""One backup, told through the sources, the retention rules and a store."""
