"""What is minimised: losses, penalties, constraints and operators."""
