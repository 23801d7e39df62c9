"""The link to the operator, the rule cache and the outbox."""
