"""Training for the discrepancy objective. Only `recipes` and `worst_case_steps` work without torch."""
