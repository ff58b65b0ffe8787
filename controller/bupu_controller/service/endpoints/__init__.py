"""Tell each vehicle where its service runs. See docs/serving.md.

1. `answers`: which vehicles' answers have changed. `delay`: what their lateness costs. Neither does I/O.
2. `publisher`: the endpoints topic, read at a region's start and written from then on.
3. `keeper`: when, in the region's loop.
4. `withdrawal`: what a controller without `--endpoints` does with an earlier one's answers.
"""
