"""What every long-running process needs: links to a broker, an HTTP port, logs and signals."""
