"""What is written to people's disks. It must stay readable for ever: see docs/format.md."""
