"""The public verbs. Each joins the lower packages into one job of a user."""
