"""Products with the centred and scaled columns on the host, without ever forming that matrix."""
