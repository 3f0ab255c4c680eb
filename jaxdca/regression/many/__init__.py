"""Many targets on one table, each a problem of its own."""
