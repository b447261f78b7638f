"""The stationary state of three kinds that pass each other one way, at three rates.

Read along the drift, the ranks have the matrices D, A and E, with DE = D + E, beta DA = A and alpha AE = A (Derrida,
Janowsky, Lebowitz and Speer, J. Stat. Phys. 73, 813). A = |V><W| has rank one, so the middle tokens cut a word into
*blocks*, each with the weight that it has on an open chain with the end rates alpha and beta.
"""
