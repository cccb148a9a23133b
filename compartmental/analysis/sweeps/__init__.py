"""A measure at many values: sweeps, elasticities, thresholds and global sensitivity."""
