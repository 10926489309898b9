"""Location models, solved exactly or by heuristics."""
