"""Audits of other implementations."""
