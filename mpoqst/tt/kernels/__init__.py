"""All compiled code for trains."""
