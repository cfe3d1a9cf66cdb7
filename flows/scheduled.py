"""The name under which deployments store the refresh flow on users' servers. It must stay."""

from markcox.flows import refresh_study as refresh

__all__ = ["refresh"]
