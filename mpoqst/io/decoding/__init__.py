"""From bytes to text, JSON and arrays, within limits on their size. Nothing here knows what they mean."""
