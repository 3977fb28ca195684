"""Numbers in text, as people, spreadsheets, MATLAB and NumPy write them."""
