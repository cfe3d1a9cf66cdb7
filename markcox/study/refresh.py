"""The section that says when a refresh holds a release back."""

from .section import Section


class Gates(Section):
    pass
