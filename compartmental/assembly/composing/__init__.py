"""Rewrites that make one blueprint from another: merging, editing, stages and strata."""
