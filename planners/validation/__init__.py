"""An independent check of any policies. It shares the model with the planners, and none of their code."""

from planners.validation.verdict import Conflict, Validation, validate

__all__ = ["Conflict", "Validation", "validate"]
