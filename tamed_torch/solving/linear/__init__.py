"""The stiff linear part A of a drift: how its structure is found, and the exact flow of dX = AX dt + σ dB.

`probing` calls the user's operator, and `structure` finds a basis from `bases` in which it is diagonal, or has small
blocks. `flow` and `blocks` give the factors of a step in those two cases, and `attach` puts them into an equation.
"""
