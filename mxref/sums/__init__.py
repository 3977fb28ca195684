"""Dot products: accumulators, orders, the aligned adder, traces and error bounds."""
