"""The stack: one more expert, learned online from the others' forecasts and the row's features.

A row passes through these files in order. `features` turns X into floats. `screening` admits the
features that show a link to the outcome. `learners` has the gate, which blends the experts, and the
correctors, which adjust its blend; a second gate mixes the results. `loop` plays rows in compiled
code, and `stack` holds the state. tests/stack/plain_stack.py states the same method in plain NumPy.
"""
