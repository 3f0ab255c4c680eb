"""The methods that SPDCAe is compared with."""
