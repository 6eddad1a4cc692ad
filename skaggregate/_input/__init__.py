"""Reads and checks what users hand in. A new kind of container is taught to `table`."""
