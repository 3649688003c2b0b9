"""Maximum likelihood over any model: one loss and one optimizer."""
