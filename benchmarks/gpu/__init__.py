"""`make gpu`. The command and its table of rows need no package, so it can say which is lacking."""
