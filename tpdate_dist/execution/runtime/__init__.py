"""Starting or joining Ray, and what the cluster can see and do."""
