"""Interventions, written on the public interface."""
