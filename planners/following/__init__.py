"""Following a classical plan, ours or anyone's, on the local, the messages or the team track."""
