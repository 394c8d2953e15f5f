"""The one way to users' callbacks, and the problem's functions composed from them."""
