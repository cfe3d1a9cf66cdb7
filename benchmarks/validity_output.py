"""How the validity simulations print their results."""


def table(header, rows):
    """In Markdown. Each row is printed as soon as it is ready."""
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
    print(flush=True)


def shown(values):
    return [f"{value:.3f}" for value in values]


def verdict(is_met):
    return "met" if is_met else "MISSED"
