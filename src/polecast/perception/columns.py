"""Names for the columns of the detector's arrays. Points and boxes begin with x, y and z."""

# Points, (P, 4).
INTENSITY = 3
# Points with their history, (P, HISTORY_COLUMNS). `history.py` defines these. 0 means unknown.
FOREGROUND, SEEN_THROUGH, MOTION, SPAN = 4, 5, 6, 7
HISTORY_COLUMNS = 8

# Upright boxes, (N, 7).
LENGTH, WIDTH, HEIGHT, YAW = 3, 4, 5, 6
SIZE = slice(LENGTH, HEIGHT + 1)

# The head's box outputs, (N, BOX_OUTPUTS). They begin with the x and y offsets, and z.
LOG_SIZE = slice(3, 6)
SIN_2YAW, COS_2YAW, SIN_YAW, COS_YAW, IOU_LOGIT = 6, 7, 8, 9, 10
BOX_OUTPUTS = 11
