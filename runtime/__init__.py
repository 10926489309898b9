"""What every process needs: files, logs, HTTP and its own lifetime."""
