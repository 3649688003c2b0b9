"""Error bars: the bootstrap, and the noise that a selected model may hide."""
