"""The archive engine codes groups of pages too, and then predicts from earlier pages."""
