"""Reasons not to believe a run. Each file holds one check, and `inspector` says when they look."""
