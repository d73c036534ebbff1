"""The code that keeps backups on a device. It knows nothing of the job, its state or the policy."""
