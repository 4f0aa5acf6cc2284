"""Buying runs until the answers are as precise as was asked.

``refinement`` is the loop. In each round, ``precision`` measures the answers and ``stopping`` says whether to go on.
``checks`` and ``exploration`` give the runs that are due before it may stop, and ``choice`` aims the rest.
"""
