"""Rounds weights to whole shares. ``allocation`` has the public call, and ``lots`` the search."""
