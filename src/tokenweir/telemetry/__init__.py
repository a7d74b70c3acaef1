"""The usage event, its context, and the way from a caller to a sink."""
