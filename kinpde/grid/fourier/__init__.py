"""The kinetic equation in a periodic box: spectral in space and in the headings."""
