"""Reads tables as people save them. A file gives a clean file's result, or a message."""
