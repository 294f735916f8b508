"""Where cells come from and go to, and the genes that go with that."""
