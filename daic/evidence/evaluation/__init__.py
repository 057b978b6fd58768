"""How well metrics and networks follow ratings, and how far the ratings can be trusted."""
