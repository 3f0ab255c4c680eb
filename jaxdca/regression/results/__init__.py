"""The path that users get, and what can be said of it."""
