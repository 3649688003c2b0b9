"""Maximum likelihood for channels."""
