"""Runs on disk: the stored format, its migrations, and what makes two calls the same run."""
