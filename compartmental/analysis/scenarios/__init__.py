"""Variants side by side: how they differ, and what each averts."""
