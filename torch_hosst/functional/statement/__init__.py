"""The computation that every back end performs, stated once in plain torch."""
