"""What is known about each provider, as pure functions and data."""
