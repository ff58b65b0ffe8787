"""The drive test: vehicles send requests to real copies, and judge the replies. docs/results.md has the method."""
