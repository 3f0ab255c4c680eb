"""The penalties `g - h`."""
