"""The loop that every method runs in: the driver, the statuses and the result."""
