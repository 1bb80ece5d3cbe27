"""Reads a broker's positions or a fund's holdings, and reconciles them as a back office would.

``tables`` finds the positions in a file, and ``lines`` reads each line's figures. ``kinds`` says
what a line is, ``totals`` checks the lines against the file's own totals, and ``reconcile`` puts
an account together or names its doubts. ``shares`` and ``weights`` are the two readers.
"""
