"""What the flows need around them: a server, task runners, and guards on what Prefect sees."""
