"""The least and the greatest pf over a box of hyper-parameters."""
