# The stored grids hold a digest of this file, so not a byte of it may change.
def margin(R, S):
    return R - S
