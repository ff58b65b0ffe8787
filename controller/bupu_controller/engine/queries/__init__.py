"""Read-only questions: `explain` says why a chain runs where it does, and `preview` what a drain would do."""
