"""The loop that every method runs in: the driver, the certificate's gauge, the statuses and the result."""
