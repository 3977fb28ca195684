"""Conversion of values to blocks: scale rules, the converter, and quantised tensors."""
