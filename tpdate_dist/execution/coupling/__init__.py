"""The coupling's shards as Ray actors."""
