"""How devices and files hold phasors, and the drafting of fleet files from them."""
