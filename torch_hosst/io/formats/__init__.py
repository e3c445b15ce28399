"""A reader for each format. It finds the samples, and what the file says of its clock."""
