"""Call intake, the journal, metrics, the HTTP API and the live map."""
