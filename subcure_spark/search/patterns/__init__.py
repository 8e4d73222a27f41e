"""Searches for one subpopulation, described by a conjunction of predicates."""
