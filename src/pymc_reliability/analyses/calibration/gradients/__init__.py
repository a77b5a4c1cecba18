"""pf given data, by NUTS and a bridge from the posterior toward failure."""
