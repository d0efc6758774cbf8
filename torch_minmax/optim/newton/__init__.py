"""The Newton-type methods, and the searches that let them do without constants."""
