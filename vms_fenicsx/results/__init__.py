"""Solutions, and the numbers, files and pictures made from them."""
