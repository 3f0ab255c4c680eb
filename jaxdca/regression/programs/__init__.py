"""The host route's compiled programs, which are kept on disk between processes."""
