"""`prepare=True`: from a table as it comes to a matrix, by steps that are learnt from the training rows and stored."""
