"""Arrays, labels, broadcasting and small linear algebra. Nothing here is about portfolios."""
