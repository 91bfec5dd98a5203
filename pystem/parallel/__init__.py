"""Internal: numbered tasks on local cores or a cluster, each with its own random stream."""
