"""Admit and settle. `core` holds the logic; the async and sync fronts only drive it."""
