"""Object storage and web servers: addresses, their file systems, and requests that are retried."""
