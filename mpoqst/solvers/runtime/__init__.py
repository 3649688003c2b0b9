"""What runs every solver: its settings and steps, the driver, checkpoints and the progress bar."""
