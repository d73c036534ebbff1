"""What a job does with its devices beside backing up: reading, claiming, holding, forgetting, recovering."""
