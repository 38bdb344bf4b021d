"""Answers other than draws: the mode, a penalty's weight, and the evidence."""
