"""What users pass in: arrays, data frames and their labels, with the errors and warnings that they can draw."""
