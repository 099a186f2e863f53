"""Structured Markov chains: quasi-birth-death processes and chains of M/G/1 type."""
