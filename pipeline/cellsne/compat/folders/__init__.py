"""Reuse of the stages that earlier releases stored."""
