"""P-boxes and Dempster-Shafer structures, and any imprecise node as a random interval."""
