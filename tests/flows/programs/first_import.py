"""Imports a module as a new user at a terminal would, which is when Prefect reports usage."""

import importlib
import os
import sys

sys.stderr.isatty = lambda: True
before = dict(os.environ)
importlib.import_module(sys.argv[1])
analytics = importlib.import_module("prefect._internal.analytics")
analytics.try_mark_milestone("first_flow_run")  # as the end of a flow run does
print("sender started:", analytics.emit.AnalyticsService.instance()._started)
print("environment changed:", dict(os.environ) != before)
