"""Tables of counts and of coordinates as people save them. `read.py` joins the two."""
