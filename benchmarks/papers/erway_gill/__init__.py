"""Tables 3 and 8 of Erway and Gill (2009): IP-SSM against Steihaug's method."""
