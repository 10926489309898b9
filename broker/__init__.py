"""Call intake, the journal and the HTTP API."""
