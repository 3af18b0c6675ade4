"""Evaluations that have been paid for: the journal, and tables of earlier results."""
