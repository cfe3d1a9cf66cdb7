"""Each step of a run as a plain function. Nothing here imports Prefect."""
