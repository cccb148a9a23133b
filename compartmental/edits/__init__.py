"""From one network to another: adding, replacing, scaling, stages and strata."""
