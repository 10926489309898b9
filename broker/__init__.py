"""Call intake, the journal and the HTTP API."""

from ..core.aliases import keep_old_names

keep_old_names(__name__)
