"""Estimators: from a bank to each coefficient's frequency and its derivatives."""
