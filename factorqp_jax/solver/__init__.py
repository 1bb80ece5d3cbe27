"""The one solver behind every objective. ``problem.py`` says what it solves."""
