"""Rounds weights to whole shares, in NumPy, for a batch of accounts at once.

``allocation`` has the public call, and ``accounts`` its steps. ``limits`` measures a portfolio
against the mandate, and ``lots`` says which trades each asset allows. ``problem`` puts those
together, ``funding`` leaves cash for the costs, and ``search`` chooses the lots.
"""
