"""Explaining verdicts, and judging them again from their evidence."""
