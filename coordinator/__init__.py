"""Scenarios, the engines that play them, the central reference solver, and scoring."""
